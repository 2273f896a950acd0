# A claim on the worst of 100 assets, with default risk.
model:
  class_path: Global
  init_args:
    problem:
      class_path: DefaultRisk
      init_args:
        dim: 100
        spot: 100.0
        growth: 0.02
        volatility: 0.2
        time_steps: 40
