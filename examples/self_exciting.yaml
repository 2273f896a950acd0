model:
  class_path: Global
  init_args:
    problem:
      class_path: self_exciting.SelfExciting
      init_args:
        mean_jump: 0.5
