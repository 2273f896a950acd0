# A call with different rates for lending and borrowing.
model:
  class_path: Global
  init_args:
    problem:
      class_path: DifferentRates
      init_args:
        spot: 100.0
        strike: 100.0
        growth: 0.06
        volatility: 0.2
        lending_rate: 0.04
        borrowing_rate: 0.06
        maturity: 0.5
        time_steps: 50
