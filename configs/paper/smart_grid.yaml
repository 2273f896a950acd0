# The smart grid with the paper's networks and training. Its compensator is known exactly.
model:
  class_path: Global
  init_args:
    width: 20
    depth: 2
    activation: tanh
    plain_networks: true
    full_gradients: true
    optimizer: adam
    schedule: constant
    learning_rate: 0.01
    problem:
      class_path: SmartGrid
      init_args:
        standard_share: 0.1
        price_slope: 87.43
data:
  batch_size: 64
  stratified: false
trainer:
  max_steps: 10000
