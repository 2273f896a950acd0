model:
  problem: Merton
  optimizer: {class_path: torch.optim.AdamW, init_args: {weight_decay: 0.001}}
  scheduler: {class_path: torch.optim.lr_scheduler.CosineAnnealingLR, init_args: {T_max: 500}}
trainer:
  max_steps: 500
