# A Bermudan call on the best of 50 assets with Merton's jumps.
model:
  problem:
    class_path: Merton
    init_args:
      dim: 50
      spot: 100
      rate: 0.05
      dividend: 0.1
      volatility: 0.2
      jump_intensity: 0.5
      jump_mean: -0.1
      jump_std: 0.15
      maturity: 3
      payoff: {class_path: MaxCall, init_args: {strike: 100}}
      exercise: 9
