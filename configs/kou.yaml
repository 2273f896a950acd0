# A call under Kou's double-exponential jumps.
model:
  class_path: Global
  init_args:
    problem:
      class_path: Kou
      init_args:
        spot: 100.0
        rate: 0.0
        volatility: 0.2
        jump_intensity: 0.2
        up_probability: 0.5
        up_decay: 3.0
        down_decay: 2.0
        maturity: 1.0
        time_steps: 50
        coupling: 0.0
        payoff: {class_path: Call, init_args: {strike: 110.0}}
# Rare, heavy jumps need more paths for a price to 0.1%.
data:
  batch_size: 512
trainer:
  max_steps: 1200
