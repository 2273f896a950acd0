model:
  class_path: SumMultiStep2
  init_args:
    problem:
      class_path: power_option.PowerCap
      init_args:
        strike: 55.0
