# Hamilton-Jacobi-Bellman in 100 dimensions.
model:
  class_path: Global
  init_args:
    problem:
      class_path: HJB
      init_args:
        dim: 100
        strength: 1.0
        time_steps: 40
data:
  batch_size: 128
