model:
  class_path: Global
  init_args:
    problem:
      class_path: coupled_wave.CoupledWave
      init_args:
        coupling: 0.5
