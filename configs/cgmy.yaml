# A CGMY call, with the small jumps replaced by a Brownian term.
model:
  class_path: Global
  init_args:
    problem:
      class_path: CGMY
      init_args:
        spot: 1.0
        rate: 0.04
        activity: 0.15
        down_decay: 13.0
        up_decay: 14.0
        fine_structure: 0.6
        maturity: 1.0
        time_steps: 30
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 0.9}}
