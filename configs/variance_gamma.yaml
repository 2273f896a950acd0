# The paper's Variance Gamma call.
model:
  class_path: Global
  init_args:
    problem:
      class_path: VarianceGamma
      init_args:
        spot: 1.0
        rate: 0.1
        volatility: 0.2
        theta: -0.1
        kappa: 0.1
        maturity: 1.0
        time_steps: 30
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 1.0}}
