# A call on the best of 100 independent Merton assets.
# Steps and discounting are exact, so few dates are needed.
model:
  class_path: Global
  init_args:
    problem:
      class_path: Merton
      init_args:
        dim: 100
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        jump_intensity: 3.0
        jump_mean: 0.0
        jump_std: 0.2
        maturity: 1.0
        time_steps: 10
        coupling: 0.0
        payoff: {class_path: MaxCall, init_args: {strike: 0.9}}
trainer:
  max_steps: 800
