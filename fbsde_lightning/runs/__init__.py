"""A whole run, from a request to its folder.

`solve.py` and the command both make a `request.py`. `preparation.py` turns it into a solver and its settings, with
`choice.py` where no solver is named and `resuming.py` where there is a checkpoint. `run.py` trains it round by round,
keeps the record of `rounds.py`, and writes the `results.py`. `validation.py` only scores. `slurm.py` requeues a job.
"""
