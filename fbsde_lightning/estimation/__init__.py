"""The answer of a fitted model in continuous time, with each part of its error. No reference is read.

`correction/` corrects one batch of fresh paths, and `sampling/` averages batches and extrapolates them. An
`estimator.py` turns that into an answer: `value.py` for Y at a start, and `derivative.py` for a sensitivity.
`verdict.py` lists the parts of the error. `tolerance/` spends work until they are small enough.

`diagnostics.py` runs the `checks/` of what all that assumes, and finds short training from `path_checks.py`.
`first_date.py` applies what happens at the start, and `function_error.py` measures the error of `predict`.
"""
