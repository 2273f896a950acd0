# A call under a rate and a volatility that change in time.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: [[0, 0.02], [0.25, 0.04]]  # each value holds from its time until the next
      volatility: [[0, 0.2], [0.5, 0.4]]
      payoff: {class_path: Call, init_args: {strike: 100}}
