# A battery of 2 MW and 4 MWh, on a made-up day with a sunny noon.
tolerance: 3e-3
model:
  problem:
    class_path: Battery
    init_args:
      # One price for each hour, for a MWh; or a file of prices.
      prices: [62, 58, 55, 54, 57, 68, 91, 104, 88, 51, 12, -8, -21, -15, 9, 46, 83, 127, 149, 138, 112, 90, 77, 66]
      power: 2  # MW
      energy: 4  # MWh
      efficiency: 0.88
      cycle_cost: 8  # for each MWh that leaves the store
