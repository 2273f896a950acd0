"""Networks together with an equation, without Lightning.

For training, `build.py` makes the networks and a `backward_scheme.py`, which turns noise into a `trajectory.py`.
Collocation's scheme is `pde_residual.py`. `equations.py` holds the problem on each grid, and `batch_sizes.py` says how
many paths go in one call. `levels.py` prepares the networks for another grid.

A control problem's scheme is `control_scheme.py`. It trains by `policy_evaluation.py` and `policy_improvement.py`, on
the `hamiltonian.py`.

After training, all others see only the `FittedModel` of `fitted.py`. Its parts are `value_function.py`, `hedge.py` and
`gradient.py`, which falls back on `riccati.py`. On it build `prediction.py`, with `training_region.py`, and
`simulated_paths.py`.
"""
