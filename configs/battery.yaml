# A battery that trades each hour for a day, on a price with spikes.
tolerance: 5e-3
model:
  problem:
    class_path: Battery
    init_args:
      capacity: 4
      efficiency: 0.9
