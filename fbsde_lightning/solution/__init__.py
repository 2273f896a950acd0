"""What users do with a trained solver.

`solution.py` is the public face. `queries.py` runs `sensitivity.py` and `value_at.py`, which are quantities for the
controller, on the bases in `quantities.py`. `perturbed.py` builds a problem again with one argument moved, and
`difference_step.py` chooses how far. `points.py` reads the times and states that a user gives.
"""
