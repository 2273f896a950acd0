# The paper's Merton call.
model:
  class_path: Global
  init_args:
    problem:
      class_path: Merton
      init_args:
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        jump_intensity: 3.0
        jump_mean: 0.0
        jump_std: 0.2
        maturity: 1.0
        time_steps: 50
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 0.9}}
