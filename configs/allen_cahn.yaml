# Allen-Cahn in 100 dimensions.
model:
  class_path: Global
  init_args:
    problem:
      class_path: AllenCahn
      init_args:
        dim: 100
        maturity: 0.3
        time_steps: 100
