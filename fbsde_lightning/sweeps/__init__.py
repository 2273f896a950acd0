"""Many fits side by side.

A `job.py` is one fit with its derivatives, and `pool.py` finishes many of them in worker processes. `cases.py` checks a
case and makes its job, in a folder that only the same case will find. `own_code.py` sends a user's classes along.
`sweep.py` is the public function.
"""
