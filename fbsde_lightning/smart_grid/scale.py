"""Whether activations suit the scale of a load profile."""

import numpy as np
import torch

from ..core.errors import InputError
from ..core.notes import note
from .economy import Economy

USUAL_LEVEL = 0.5
# The highest mean demand of the built-in day, for which the usual level was chosen.
_USUAL_PEAK = 0.552
# exp overflows float32 at 88.
_LARGEST_EXPONENT = 80.0
_SMALLEST_PEAK, _LARGEST_HOUSEHOLD = 0.01, 50.0
_RARE, _ALWAYS = 0.01, 0.95
_CURE = "activation_level: auto fits the intensity to the profile's scale"
# No other cure is offered before the unit is known, since it would hide a wrong one.
_UNIT_FIRST = "the file names no unit, so first set profile_unit: kWh, Wh, W or MW, or kW if that is right"


def fitted_level(mean_demand: np.ndarray) -> float:
    """The level that lies as far under this profile's peak as the usual one does under the built-in day's."""
    if not mean_demand.max() > 0:
        raise InputError("activation_level: auto needs a profile with some positive demand")
    return USUAL_LEVEL * float(mean_demand.max()) / _USUAL_PEAK


def refuse_a_wrong_scale(peak: float, steepness: float, unit_doubted: bool, is_listed: bool) -> None:
    """For the usual level."""
    if steepness * (peak - USUAL_LEVEL) > _LARGEST_EXPONENT:
        fault = f"which overflows the intensity exp({steepness:g} * (demand - 0.5))"
        hint = " If the values are watts, set profile_unit: W" * (peak > _LARGEST_HOUSEHOLD)
    elif 0 < peak < _SMALLEST_PEAK:
        fault, hint = "so activations would never come", " If the values are MW, set profile_unit: MW"
    else:
        return
    advice = f"{_UNIT_FIRST if unit_doubted else _CURE}.{hint * (unit_doubted or is_listed)}".rstrip(".")
    raise InputError(f"the profile peaks at {peak:g} kW, {fault}: {advice}")


def note_idle_activations(model: Economy, unit_doubted: bool) -> None:
    decay = 1 - model.mean_reversion * model.dt
    variance = (
        model.common_volatility**2 * model.dt * np.cumsum(np.r_[0, decay ** (2 * np.arange(model.time_steps - 1))])
    )
    scores, masses = np.polynomial.hermite_e.hermegauss(48)
    demand = torch.from_numpy(model.mean_demand[:-1, None] + np.sqrt(variance)[:, None] * scores).view(-1, 1)
    chances = (
        -torch.expm1(-model.intensity(0 * demand, demand) * model.dt).view(-1, len(scores)).numpy()
        @ masses
        / masses.sum()
    )
    if chances.sum() < _RARE:
        found = f"activations would almost never come (about {chances.sum():.0e} are expected)"
    elif chances.mean() > _ALWAYS / max(model.active_steps, 1) and np.median(chances) > _ALWAYS:
        found = "an activation would be under way most of the time"
    else:
        return
    note(f"{found}; {_UNIT_FIRST if unit_doubted else _CURE}")
