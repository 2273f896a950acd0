"""What can be told of a problem by calling its methods on a few rows.

`signatures.py` refuses wrong signatures and shapes, and `lint.py` warns of likely mistakes. `dependence.py` finds which
terms read Y, Z and U. `smoothness.py` finds steps in the state, which set the order of the grid's error, and
`time_breaks.py` finds changes in time that a grid misses.
"""
