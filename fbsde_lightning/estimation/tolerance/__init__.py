"""Takes any quantity to a tolerance: Y0, a derivative, or the value at a point.

A `Quantity`, in `quantity.py`, says how it is trained and estimated under a `Plan`. The `controller.py` estimates it,
finds the largest fault, and then adds paths or asks one of the `remedies.py` for the next plan. The `budget.py` says
how far it may go. `coarsening.py` finds whether fewer dates would do.
"""
