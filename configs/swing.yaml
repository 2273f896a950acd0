# Six swing rights on a mean-reverting price with spikes.
tolerance: 5e-3
model:
  problem:
    class_path: Swing
    init_args:
      rights: 6
      strike: 50
      exercise_dates: 24
