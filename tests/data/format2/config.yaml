seed_everything: 0
model:
  class_path: SumMultiStep2
  init_args:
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
        time_steps: 4
        coupling: 0.0
        payoff:
          class_path: Put
          init_args:
            strike: 1
        dividend: 0.0
        dim: 1
        correlation: 0.0
        common_jump_intensity: 0.0
        spot_range: null
        exercise: 4
        barrier_low: null
        barrier_high: null
        barrier_dates: null
        rebate: 0.0
    width: 8
    depth: 2
    activation: silu
    learning_rate: null
    optimizer: soap
    schedule: decay
    compensator: fast
    compensator_draws: 5000
    full_gradients: false
    plain_networks: false
    value_network: null
    martingale_network: null
    scheduler: null
data:
  batch_size: 128
  stratified: true
trainer:
  max_steps: 80
  enable_progress_bar: false
