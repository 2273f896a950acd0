"""A small simulation before training, which sets every scale and the first guess of Y.

`pilot.py` runs it, on the stand-in paths of `trial.py`. `coupling.py` improves those where Y or Z steers X, and
`scales.py` measures the moves and the jumps.
"""
