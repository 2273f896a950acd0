"""From corrected paths to a mean in continuous time.

`sampler.py` draws batches on each grid, and `finite_difference.py` combines several samplers into a derivative's.
`running_mean.py` averages one kind of batch. `multilevel.py` adds those means up and shares work among them, with the
limits of `richardson.py` and `continuous_exercise.py`. `smoothing_trial.py` chooses the least noisy way to draw each
kind, and `workers.py` draws batches on all cores.
"""
