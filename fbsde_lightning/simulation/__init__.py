"""Paths of X.

`noise_batch.py` draws the noise of whole paths, and `rollout.py` drives X with it. `memory.py` says how much room that
takes. `exploration.py` has controls to try beside a policy. `pilot/` is a small simulation before training.
"""
