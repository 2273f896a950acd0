# An American call on a share that pays a cash dividend.
tolerance: 2e-3
model:
  problem:
    class_path: BlackScholes
    init_args:
      spot: 100
      rate: 0.05
      volatility: 0.3
      exercise: american
      cash_dividends: [[0.7, 7.0]]
      payoff: {class_path: Call, init_args: {strike: 100}}
