"""What every folder uses.

`errors.py` has the failures that need no traceback, and `notes.py` the remarks that are none. `parts.py` has the
objects that remember their arguments, and `kinds.py` checks what kind each is.
`derivatives.py`, `roots.py`, `statistics.py`, `columns.py` and `deterministic.py` are small numerical tools.
`signals.py` has the one signal handler, `ranks.py` lets processes agree, and `launchers.py` tells how they started.
`machine.py` knows the cores and the free memory.
"""
