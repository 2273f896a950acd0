# A CGMY call with Y = 1.5, whose jumps have infinite variation.
model:
  class_path: Global
  init_args:
    problem:
      class_path: CGMY
      init_args:
        spot: 100.0
        rate: 0.1
        activity: 1.0
        down_decay: 5.0
        up_decay: 5.0
        fine_structure: 1.5
        maturity: 1.0
        time_steps: 30
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 100.0}}
trainer:
  max_steps: 640
