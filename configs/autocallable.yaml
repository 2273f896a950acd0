# A note on the worst of three assets with jumps, which its issuer may also call.
tolerance: 2e-3
model:
  problem:
    class_path: Autocallable
    init_args:
      dim: 3
      volatility: 0.2
      correlation: 0.6
      common_jump_intensity: 0.2
      maturity: 2
      coupon_dates: 8
      coupon: 3
      issuer_call: true
