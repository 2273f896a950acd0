"""Lightning's side of training.

`trainer.py` builds every Trainer, and `data.py` feeds it noise. Its callbacks are `monitor.py`, `progress.py` and
`saving.py`. `processes.py` starts the processes that share a run, and `resources.py` sets threads and memory.
"""
