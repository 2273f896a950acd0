# A mean-field game of traders whose mean rate of selling moves the price.
model:
  problem: {class_path: PriceImpact, init_args: {dim: 10, maturity: 1}}
