"""Random increments and their laws.

`source.py` gives seeded, evenly spread numbers. `jumps.py` has the base of all jump noise, which `poisson.py`,
`variance_gamma.py` and `levy.py` subclass. `marks.py` has the laws of a jump's mark, and `tilt.py` changes a law for
importance sampling.
"""
