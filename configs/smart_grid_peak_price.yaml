# The smart grid with a price that rises steeply at the peak.
model:
  problem: {class_path: SmartGrid, init_args: {peak_price: 1500, capacity: 0.25}}
