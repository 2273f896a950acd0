# The paper's Black-Scholes call.
model:
  class_path: Global
  init_args:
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
