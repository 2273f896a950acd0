# Merton's investor in three assets, with crashes, no short sales and a cap on each weight.
tolerance: 0.002
model:
  class_path: PolicyIteration
  init_args:
    problem:
      class_path: Portfolio
