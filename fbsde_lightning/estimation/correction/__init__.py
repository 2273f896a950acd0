"""From a solver's values along a path to the scheme's true Y0.

`adjoint.py` takes one Newton step, which leaves an error of second order. `second_order.py` sizes that error, and
`control_error.py` measures it where Z steers X. `importance.py` draws rare jumps more often, and `regression.py`
stands in for the networks after one. `duality.py` bounds what the learned decisions lose.
`smoothing.py` lists the ways to quieten a step in a payoff, which are `branching.py`, `mark_draws.py` and
`guiding.py`.
"""
