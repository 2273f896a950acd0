# A call under Heston's stochastic volatility.
model:
  problem:
    class_path: Heston
    init_args:
      spot: 100
      variance: 0.0175
      reversion: 1.5768
      long_variance: 0.0398
      vol_of_vol: 0.5751
      correlation: -0.5711
      payoff: {class_path: Call, init_args: {strike: 100}}
