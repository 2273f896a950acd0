# A dealer who sets a bid and an ask, and pays for holding inventory.
tolerance: 0.002
model:
  class_path: PolicyIteration
  init_args:
    problem:
      class_path: MarketMaker
