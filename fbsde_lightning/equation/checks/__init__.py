"""What can be told of a problem from its methods alone.

What is known comes from `tracing.py`, which follows a function's tensor operations. `forms.py` applies it to the
methods, and `dependence.py` concludes which terms read Y, Z and U. `signatures.py` refuses wrong signatures and
shapes, with `controlled.py`, and `lint.py` names likely mistakes.

What is measured goes through the `Probe` of `probe.py`: steps in the state in `smoothness.py`, and changes in time in
`time_breaks.py`, with `time_scan.py`. The list of checks in `estimation/checks/` runs those on the estimate's paths.
"""
