# The smart grid with the divergence cost and no spot price.
model:
  class_path: Global
  init_args:
    problem:
      class_path: SmartGrid
      init_args:
        price_base: 0.0
        price_slope: 0.0
