# A geometric Asian call with ten fixings.
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: 0.06
      dividend: 0.03
      volatility: 0.2
      time_steps: 10
      payoff: {class_path: AsianCall, init_args: {strike: 100, geometric: true, fixings: 10}}
