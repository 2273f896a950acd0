"""How the weights move.

`soap.py` and `gauss_newton.py` are the built-in optimizers. `schedule.py` builds a solver's optimizer and sets its rate
on each step. `recovery.py` goes back to good weights when training blows up.
"""
