# A Black-Scholes call that is knocked out above 130.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: 0.05
      volatility: 0.25
      payoff: {class_path: Call, init_args: {strike: 100}}
      barrier_high: 130
