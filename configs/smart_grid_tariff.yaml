# The smart grid under a time-of-use tariff, with the mean demand equal to the profile.
model:
  problem:
    class_path: SmartGrid
    init_args:
      calibrate: true
      # One price for each hour, for a MWh.
      price_base: [6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 66, 66, 66, 66, 6, 6, 6, 6]
