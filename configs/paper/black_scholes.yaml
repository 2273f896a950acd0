# The Black-Scholes call as printed, for the five solvers with a martingale.
# The paper prints no learning rate for pricing. This is the one in its authors' Merton script.
model:
  class_path: Global
  init_args:
    width: 21
    depth: 2
    activation: tanh
    plain_networks: true
    full_gradients: true
    compensator: monte_carlo
    compensator_draws: 5000
    optimizer: adam
    schedule: constant
    learning_rate: 0.0004
    problem:
      class_path: BlackScholes
      init_args:
        spot: 1.0
        rate: 0.1
        volatility: 0.3
        maturity: 1.0
        time_steps: 50
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 0.9}}
data:
  batch_size: 10
  stratified: false
trainer:
  max_steps: 12000
