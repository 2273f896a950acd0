"""Exports of meters and of prices, as one day on an even grid. They know of no model.

`days.py` is the way in. `columns.py` finds what each column holds, and `selection.py` takes those that the user chose.
`stamps.py`, `formats.py` and `times.py` read dates and times, and `units.py` and `prices.py` the units. `repairs.py`
mends gaps and stray rows.
"""
