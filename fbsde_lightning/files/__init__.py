"""Reading and writing users' files.

`text.py` decodes, and writes atomically. On it build `config.py` for YAML, and `table.py` for CSV, with `sheets.py` for
workbooks. `points.py` reads a table of points, `book.py` one of cases, and `meters/` a series of loads or prices.
`titles.py` finds a misspelt column. `runs.py` knows where a run's files are.
"""
