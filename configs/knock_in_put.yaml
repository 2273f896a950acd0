# A down-and-in put.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: 0.08
      dividend: 0.04
      volatility: 0.25
      maturity: 0.5
      barrier_low: 80
      knock_in: true
      payoff: {class_path: Put, init_args: {strike: 100}}
