# The smart grid with the spot price and no divergence cost.
model:
  class_path: Global
  init_args:
    problem:
      class_path: SmartGrid
      init_args:
        divergence_base: 0.0
        divergence_slope: 0.0
