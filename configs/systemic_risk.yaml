# A mean-field game of banks, with common noise and jumps.
model:
  problem: SystemicRisk
