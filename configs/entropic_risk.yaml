# Entropic risk, whose driver is nonlinear in the jumps of Y.
model:
  problem: {class_path: EntropicRisk, init_args: {risk_aversion: 2}}
