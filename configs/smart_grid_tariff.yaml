# The smart grid under a time-of-use tariff, with the mean demand equal to the profile.
model:
  problem:
    class_path: SmartGrid
    init_args:
      calibrate: true
      elasticity: 0.1
      # One price for each hour, for a MWh.
      price_base: [90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 90, 270, 270, 270, 270, 90, 90, 90, 90]
