"""From the values with a right on every date, on every second and on every fourth, to a right at all times."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...equation.dates.exercise import Exercise, Stopping
from ...equation.dates.operator import DateOperator
from ...equation.equation import Equation
from ...model.trajectory import Trajectory
from .richardson import FURTHER_TERMS, ROOT_MULTIPLE, Limit
from .running_mean import RunningMean

# Three values tell a term in dt from one in its root.
THINNINGS = (2, 4)
# With fewer exercise dates the learned rule is no longer the best one, which adds up to a quarter to the first-order
# loss: nothing where jumps carry X into the exercise region, and most where it diffuses in.
_RULE_FACTOR, _RULE_DOUBT = 0.9, 0.25
# A term in √dt alone gives a defect of 2 - √2 times the loss from half the rights. Half of that must be ruled out.
_HIDDEN_ROOT, _MOST_BATCHES = 0.3, 32


def has_continuous_right(equation: Equation) -> bool:
    return equation.calendar.acts_continuously(Exercise)


def has_too_few_dates(equation: Equation) -> bool:
    """The right is valued by leaving out dates between the events, so there must be some."""
    periods = len({*equation.calendar.period_ends, equation.steps} - {0})
    return has_continuous_right(equation) and equation.steps < 2 * periods


def steps_in_a_period(equation: Equation) -> float:
    """On average, between the dates on which Y may jump."""
    dates = {date for event in equation.calendar.events if not event.continuous for date in event.dates}
    return equation.steps / len({*dates, equation.steps} - {0})


def every_nth_date(equation: Equation, count: int, paths: int) -> Tensor:
    """(steps, paths), bool, for the ends of the steps.

    Exercise gathers around the start, the events and the maturity, so any odd gap falls halfway between two of
    those. What a gap loses grows with its square. So some paths get a long odd gap and the others a short one, in
    the proportion under which they lose as much as equal gaps would.
    """
    kept = torch.zeros(equation.steps + 1, paths, dtype=torch.bool, device=equation.times.device)
    for first, last in pairwise(sorted({0, *equation.calendar.period_ends, equation.steps})):
        gaps, rest = divmod(last - first, count)
        middle = first + gaps // 2 * count
        kept[first : middle + 1 : count] = kept[middle + rest : last + 1 : count] = True
        if gaps and rest:
            kept[middle + rest, : round(paths * (count - rest) / (2 * count))] = False
    return kept[1:]


def with_fewer_rights(path: Trajectory, count: int) -> DateOperator:
    """The paths' operator, with the right on every nth date only."""
    assert path.operator is not None
    offered = every_nth_date(path.equation, count, path.y.shape[1]).unsqueeze(2)

    def thinned(stopping: Stopping) -> Stopping:
        # To lose a last chance would be no loss of the order of the step.
        return stopping.only_where(offered if stopping.last_chance is None else offered | stopping.last_chance)

    return path.operator.changed(Stopping, thinned)


def shows_root_term(rights: RunningMean) -> bool:
    """Whether the values with ever fewer rights have a term in √dt. Paths are added until noise cannot hide one."""
    while True:
        loss, defect = rights.mean(1, -1, 0), rights.mean(2, -3, 1)
        threshold = _HIDDEN_ROOT * np.abs(loss.value)
        if (defect.value > defect.margin).any():
            return True
        if (defect.value + defect.margin <= threshold).all() or len(rights) >= _MOST_BATCHES:
            return bool((defect.value > threshold).any())
        rights.filled(2 * len(rights))


def to_continuous_exercise(rights: RunningMean, equation: Equation, root_term: bool | None = None) -> Limit:
    """The value itself, from those with a right on every date, on every second and on every fourth.

    The gain is of first order where u meets the obstacle smoothly, and of order √dt at a step or a concave kink.
    For a derivative, `root_term` says which holds for the value.
    """
    limit = _by_fewer_rights(rights, root_term)
    gain = rights.mean(*np.subtract(limit.weights, (1, 0, 0)))
    # No loss follows its power of dt once the gaps between rights are as long as the periods that they lie in.
    # A start in the exercise region loses by the wait for the first right, which only equal first steps would double.
    first_steps = np.diff(equation.grid.times[: THINNINGS[-1] + 1])
    uneven = 2 * (1 - first_steps.min() / first_steps.max())
    doubt = min(1.0, max((THINNINGS[-1] / steps_in_a_period(equation)) ** 2, uneven))
    return limit._replace(error=np.maximum(limit.error, doubt * np.abs(gain.value + limit.extra)))


def _by_fewer_rights(rights: RunningMean, root_term: bool | None) -> Limit:
    loss, defect = rights.mean(1, -1, 0), rights.mean(2, -3, 1)
    if not ((defect.value + defect.margin > 0).any() if root_term is None else root_term):
        return Limit((1 + _RULE_FACTOR, -_RULE_FACTOR, 0.0), 0.0, _RULE_DOUBT * _RULE_FACTOR * np.abs(loss.value))
    # More rights never lower a value, but they may lower its derivative.
    of_root = ROOT_MULTIPLE * (defect.value.clip(min=0) if root_term is None else defect.value)
    error = _RULE_DOUBT * np.abs(loss.value - of_root / 2**0.5) + FURTHER_TERMS * np.abs(of_root)
    return Limit(
        (2 + 2 * ROOT_MULTIPLE, -1 - 3 * ROOT_MULTIPLE, ROOT_MULTIPLE), of_root - ROOT_MULTIPLE * defect.value, error
    )
