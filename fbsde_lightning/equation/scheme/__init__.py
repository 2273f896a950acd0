"""How X gets from one date to the next.

`euler.py` is the default step, and `jump_source.py` joins a law of jumps to what the problem says that they do.
`step_fitting.py` fits that step's quadratures and stiff rates to a problem. `refinement.py` builds a problem again on a
finer grid.
"""
