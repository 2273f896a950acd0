"""Whether households behave as real ones could. The equations hold for costs in a wrong currency too."""

from typing import NamedTuple

from .outcomes import KWH, on_each_path
from .play import Play

# Of the mean demand. Less is within the error of the networks.
_NEGLIGIBLE = 0.01
_MUCH_OF_THE_SAVING = 0.25
_SET_ELASTICITY = "set elasticity, such as 0.1, so that the costs of comfort suit the prices"


class Objections(NamedTuple):
    warnings: list[str]
    """The answer describes no household."""
    notes: list[str]


def objections(play: Play) -> Objections:
    means = {name: float(values.mean()) for name, values in on_each_path(play).items()}
    before, after, unused = means["bill_without_control"], means["bill_with_control"], means["energy_not_made_up"]
    demand, consumption = play.mean_demand.mean(1), play.mean_consumption.mean(1)
    has_elasticity, found = play.model.elasticity is not None, Objections([], [])
    advice = "lower elasticity, or set max_effort" if has_elasticity else _SET_ELASTICITY
    bill = f"the bill falls from {before:.3g} to {after:.3g}" if after < 0 < before else None
    # With solar panels, the demand itself may be negative.
    lowest = float(consumption.where(demand > 0, 0).min())
    if lowest < -_NEGLIGIBLE * float(demand.abs().mean()):
        found.warnings.append(
            f"the mean consumption falls to {lowest:.3g} kW{f', and {bill}' if bill else ''}: {advice}"
        )
    elif bill:
        found.notes.append(f"{bill}, so households are paid to consume; if that is not meant, {advice}")
    energy = float(demand.sum()) * play.model.dt * KWH
    if energy > 0 and unused > _NEGLIGIBLE * energy and before > after:
        share = min(unused / energy * before / (before - after), 1.0)
        if share > _MUCH_OF_THE_SAVING:
            found.notes.append(
                f"about {share:.0%} of the saving is energy that households never make up, {unused:.2g} of "
                f"{energy:.3g} kWh; {'raise terminal_cost' if has_elasticity else _SET_ELASTICITY}"
            )
    return found
