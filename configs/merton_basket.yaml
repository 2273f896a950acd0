# A call on the geometric mean of 10 correlated Merton assets, with own and common jumps.
model:
  class_path: Global
  init_args:
    problem:
      class_path: Merton
      init_args:
        dim: 10
        correlation: 0.3
        common_jump_intensity: 1.0
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        jump_intensity: 3.0
        jump_mean: 0.0
        jump_std: 0.2
        maturity: 1.0
        time_steps: 20
        coupling: 0.0
        payoff: {class_path: GeometricBasketCall, init_args: {strike: 0.9}}
