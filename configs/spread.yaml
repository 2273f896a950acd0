# A call on the spread between two assets, with a negative strike.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: [100, 105]
      rate: 0.03
      volatility: [0.3, 0.2]
      correlation: 0.5
      time_steps: 20
      payoff: {class_path: BasketCall, init_args: {strike: -5, weights: [1, -1]}}
