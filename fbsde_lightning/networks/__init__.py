"""The two networks: u, and the martingale Z dW + ∫ U Ñ.

`inputs.py` says what both see. Each is a `perceptron.py`, or a user's module in `custom.py`. `value.py` is u.
`martingale.py` weighs the increments of `instruments.py`, of which `jump_terms.py` gives those for jumps.
`terminal_ansatz.py` has Collocation's single network, which equals g at maturity.

A control problem has `control_value.py` and `policy.py` instead, which see `control_inputs.py`.
"""
