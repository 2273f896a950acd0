# The Merton call for all spots from 0.6 to 1.5, in one fit.
model:
  class_path: SumMultiStep2
  init_args:
    problem:
      class_path: Merton
      init_args:
        spot_range: [0.6, 1.5]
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
# Hedges near maturity need more steps than values do.
trainer:
  max_steps: 2000
