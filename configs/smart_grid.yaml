# The smart-grid mean-field game.
model:
  class_path: Global
  init_args:
    problem:
      class_path: SmartGrid
      init_args:
        days: 2
        steps_per_day: 48
        standard_share: 0.1
        planner: false
        price_base: 6.16  # for a MWh; or a list, or a file of prices
        divergence_base: 0.0
        activation_duration: 0.12  # days
        intensity_steepness: 30.0
        target_fraction: 0.8
        # These are the paper's costs. With prices of your own, set elasticity in their place.
        # price_slope: 87.43
        # divergence_slope: 10000.0
        # effort_cost: 150.0
        # storage_cost: 80.0
        # demand_charge: 50.0
        # terminal_slope: 0.0
        # terminal_cost: 600.0
        # profile: day.csv  # your own meter file, relative to this one
        # calibrate: true  # make the mean demand equal that profile, and estimate the next three
        # mean_reversion: 5.0
        # own_volatility: 0.3
        # common_volatility: 0.1
