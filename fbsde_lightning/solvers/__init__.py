"""The LightningModules. Each is a loss, and a treatment of the martingale.

`terminal.py` has Global, `value.py` the paper's six solvers with a value network, and `collocation.py` the one that
fits the equation for u. `policy_iteration.py` solves control problems. Their pieces are in `losses.py`, and
`suitability.py` says which can take which problem.

`base.py` joins a loss to the model and to Lightning. It trains on a `stage.py`, rolls several batches out at once with
`lookahead.py`, logs through `metrics.py`, and adapts a user's own Trainer with `plain_trainer.py`.
"""
