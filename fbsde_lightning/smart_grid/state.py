"""The components of the smart grid's X. The last is there only if standard consumers differ from active ones."""

MEAN_DEMAND, DEMAND, CLOCK, MEAN_STORAGE, STORAGE, STANDARD_DEMAND = range(6)
NAMES = ("mean_demand", "demand", "clock", "mean_storage", "storage", "standard_demand")
