model:
  class_path: own_solver.Huber
  init_args:
    problem: Merton
    value_network: {class_path: own_network.Residual, init_args: {width: 24}}
    martingale_network: own_network.Residual
