# Black-Scholes-Barenblatt in 100 dimensions.
model:
  class_path: Global
  init_args:
    problem:
      class_path: Barenblatt
      init_args:
        dim: 100
        volatility: 0.4
        rate: 0.05
        time_steps: 50
data:
  batch_size: 128
trainer:
  max_steps: 640
