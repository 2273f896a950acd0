# The smart grid with a limit on each household's effort, and its Nash gap.
model:
  problem: {class_path: SmartGrid, init_args: {max_effort: 0.1}}
