"""A small simulation before training, which sets every scale and the first guess of Y.

`pilot.py` runs it, on the stand-in paths of `trial.py`. `coupling.py` improves those where Y or Z steers X, and
`scales.py` measures the moves and the jumps. `control_range.py` finds how large a useful control is, with the help
of `control_search.py`.
"""
