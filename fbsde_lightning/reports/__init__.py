"""Tables and figures that suit any problem. A problem adds its own through its `Report`.

`tables.py` has the summary, and `figures.py` what all figures share. `solution.py` draws the values that `reference.py`
sets beside the exact ones. `exposure.py`, `exercise.py`, `policy.py` and `convergence.py` are one figure each.
"""
