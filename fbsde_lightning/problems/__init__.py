"""The shipped equations, with their references. Each is an ordinary `Problem`, and no solver knows of them.

`pricing/` has the option models. `benchmarks.py` has equations from the literature, `control.py` and `mean_field.py`
those of control and games, and `energy/` the swing and the battery.
`stochastic_control.py` has those with a `control` of their own. A numerical reference checks itself by
`convergence.py`.
"""
