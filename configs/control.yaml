# Linear-quadratic control with jumps in 20 dimensions, by dynamic programming.
model:
  problem: {class_path: LinearQuadraticControl, init_args: {dim: 20}}
tolerance: 2e-3
