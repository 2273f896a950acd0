# The Merton call as printed, for the two regression solvers.
# The paper prints no learning rate for pricing. This is the one in its authors' Merton script.
model:
  class_path: SumMultiStepReg
  init_args:
    width: 21
    depth: 2
    activation: tanh
    plain_networks: true
    full_gradients: true
    optimizer: adam
    schedule: constant
    learning_rate: 0.0003
    problem:
      class_path: Merton
      init_args:
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        jump_intensity: 3.0
        jump_mean: 0.0
        jump_std: 0.2
        maturity: 1.0
        time_steps: 50
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 0.9}}
data:
  batch_size: 10000
  stratified: false
trainer:
  max_steps: 12000
