# Bender and Zhang's equation in 100 dimensions, whose diffusion depends on Y.
model:
  class_path: Global
  init_args:
    problem:
      class_path: BenderZhang
      init_args:
        dim: 100
        volatility: 0.3
        rate: 0.1
        amplitude: 0.1
        time_steps: 160
trainer:
  max_steps: 200
