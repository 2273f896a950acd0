"""The mean-field game of households in a smart grid. It joins the rest through `report.py` alone.

`model.py` is the problem, on the equations of `economy.py` and the components in `state.py`. Its inputs are
`profile.py`, `tariff.py` and `comfort.py`; `demand.py` fits its noise to meters, and `scale.py` checks their units.
`exact.py` and `curved.py` solve it without networks. `analysis/` measures a policy, and `commands/` has the grid's two
commands.
"""
