"""An equation, as users state it and as the numerics use it.

Users subclass `Problem`, in `problem.py`. Its constructor's arguments become the `declarations.py`, the `grid.py`, the
names in `states.py`, any `control.py` and a `report.py`. `closed_forms.py` keeps a subclass from inheriting formulas
that no longer hold.

The numerics see an `Equation`, in `equation.py`, and call every method through `coefficients.py`. `scheme/` takes X
over a step, `dates/` says what happens on a date, and `population.py` groups a mean field's rows. `checks/` finds out
what kind of equation it is, and whether it is well formed.
"""
