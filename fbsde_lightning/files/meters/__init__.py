"""Exports of meters and of prices, from a file or a pandas Series. They know of no model.

`days.py` gives one day on an even grid, and `sequence.py` gives prices one after another. Both start from
`readings.py`. `columns.py` finds what each column holds, and `selection.py` takes those that the user chose.
`stamps.py`, `formats.py`, `times.py` and `zones.py` read dates and times, and `units.py` and `prices.py` the units.
`repairs.py` mends stray rows, and `spacing.py` refuses gaps. `listed.py` reads a list, or what a checkpoint holds.
"""
