"""Options on prices with jumps.

`dynamics.py` has the prices and the contract's dates, from the `terms.py` and `curves.py` that a user gives.
`option.py` adds one of the `payoffs.py`, and a reference from `formulas.py` or `lattice.py`. The models are
`merton.py`, `levy_models.py` and `heston.py`. `autocallable.py` is a note on the same prices. `records.py` has the
extra states in which a contract keeps its past.
"""
