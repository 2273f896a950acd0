# An American put under Merton's jumps, with bounds on both sides.
model:
  problem:
    class_path: Merton
    init_args:
      payoff: {class_path: Put, init_args: {strike: 1.0}}
      exercise: american
