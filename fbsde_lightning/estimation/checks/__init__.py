"""Checks of all that an estimate assumes, made on its own paths.

A check is a function from the `Evidence` to a `Finding`, both in `finding.py`, and `checklist.py` lists them all.
`statement.py` has those of the problem's class, and `time_scales.py` those of the grid, with `fast_terms.py` and
`fast_boundaries.py`, which measure through `term_changes.py`. `jumps.py` has those of how jumps are drawn and
integrated, with `rare_jumps.py`, and `sample.py` those of the sample, with `far_paths.py`.
`optimality.py` bounds what a learned policy loses, with `policy_trials.py`.
`steering.py` bounds what an unknown slope hides.
"""
