# The Merton call with a driver that depends on the jump term.
model:
  class_path: Global
  init_args:
    problem:
      class_path: MertonJumpDriver
      init_args:
        jump_premium: 0.5
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        jump_intensity: 3.0
        jump_mean: 0.0
        jump_std: 0.2
        maturity: 1.0
        time_steps: 50
        payoff: {class_path: Call, init_args: {strike: 0.9}}
