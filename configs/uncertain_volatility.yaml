# The seller's price of a call spread, where the volatility lies between 10% and 20%.
tolerance: 0.002
model:
  class_path: PolicyIteration
  init_args:
    problem:
      class_path: UncertainVolatility
