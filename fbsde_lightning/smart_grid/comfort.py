"""The costs that shape a household's behaviour: the paper's, or those that follow from an elasticity."""

from typing import NamedTuple

import torch

from ..core.errors import InputError, real
from .economy import Economy


class Costs(NamedTuple):
    """The model's arguments of these names. None where one is not given."""

    effort_cost: float | None
    storage_cost: float | None
    demand_charge: float | None
    terminal_slope: float | None
    terminal_cost: float | None
    divergence_slope: float | None


PAPERS = Costs(150.0, 80.0, 50.0, 0.0, 600.0, 10000.0)
# h2 T / A. Of the energy that activations take, about one part in so many is then never made up.
_FINAL_STIFFNESS = 40.0
# f1, in typical prices for each mean demand. The paper's is 97.
_PENALTY = 100.0


def checked(given: Costs) -> dict[str, float]:
    """Those that are given."""
    bounds = {"effort_cost": {"above": 0.0}, "terminal_slope": {}}
    known = {name: value for name, value in given._asdict().items() if value is not None}
    return {name: real(name, value, **bounds.get(name, {"least": 0.0})) for name, value in known.items()}


def from_elasticity(model: Economy, elasticity: float, given: dict[str, float]) -> dict[str, float]:
    """With P and Q the means of the price's and the demand's sizes, A = P / (elasticity Q).

    Energy that is left for later costs what it does on average, so a household gains by shifting and not by saving.
    """
    demand, standard = (torch.from_numpy(mean[:-1]) for mean in (model.mean_demand, model.standard_mean_demand))
    prices = model.spot_price(model.total(standard, demand)) + model.surcharge_by_date[:-1]
    typical_price, typical_demand = float(prices.abs().mean()), float(demand.abs().mean())
    if not (typical_price > 0 and typical_demand > 0):
        raise InputError("elasticity needs a price and a demand that are not zero all day")
    effort_cost = given.get("effort_cost", typical_price / (elasticity * typical_demand))
    charge = given.get("demand_charge", 0.0)
    costs = Costs(
        effort_cost=effort_cost,
        storage_cost=0.0,
        demand_charge=charge,
        terminal_slope=-float((prices + charge * demand).mean()),
        terminal_cost=_FINAL_STIFFNESS * (effort_cost + charge) / model.days,
        divergence_slope=_PENALTY * typical_price / typical_demand,
    )
    return costs._asdict() | given
