# A call that is knocked out if the price is at or under the spot at half time.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: 0.05
      volatility: 0.25
      time_steps: 20
      barrier_low: 100
      barrier_dates: [0.5]
      payoff: {class_path: Call, init_args: {strike: 100}}
