"""Contracts on the price of energy: `swing.py` and `battery.py`, whose levels of charge are `charge.py`.

`contract.py` has the price that both trade on. `curve.py` reads a user's own prices, and `fitting.py` estimates their
noise. `report.py` draws the decisions and the trades.
"""

from .battery import Battery
from .swing import Swing

__all__ = ["Battery", "Swing"]
