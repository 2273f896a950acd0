# Hamilton-Jacobi-Bellman in 100 dimensions, with ten times the nonlinear term.
model:
  class_path: Global
  init_args:
    problem:
      class_path: HJB
      init_args:
        dim: 100
        strength: 10.0
        time_steps: 40
data:
  batch_size: 64
trainer:
  max_steps: 250
