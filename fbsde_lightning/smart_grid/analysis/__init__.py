"""What a policy does to households.

`policies.py` lets households follow a learned or an exact policy, and `play.py` reads prices and costs off their paths.
On those build `outcomes.py`, `sense.py`, `nash_gap.py`, `anarchy.py`, `finite_population.py` and the `figures.py`.
"""
