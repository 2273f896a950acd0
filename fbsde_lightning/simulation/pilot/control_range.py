"""The size of a useful control, from what constant controls earn on a few shared paths."""

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError
from ...core.statistics import Array
from ...equation.equation import CPU, Equation
from ...noise.source import Source
from ..exploration import INSIDE_A_BOUND, ControlRange, constant_policy
from ..memory import numbers_per_path
from ..noise_batch import PILOT, Noise, draw_noise
from ..rollout import Policy
from .control_search import NUMBERS, SEARCHED_PATHS, best_detours, earnings

# A control of any size from a millionth to a billion is found, to a factor of three.
_SIZES = 10.0 ** np.arange(-6, 9.1, 0.5)
_ACROSS_A_BOX = 9
# Up to this many components are scanned one by one. More are moved together.
_ONE_BY_ONE = 4
_FEWEST_PATHS, _MOST_PATHS = 8, 64
# A trial control is halved at most so often.
_HALVINGS = 8
# Where nothing is random, a loss counts as large at this share of the value.
_SHARE_OF_THE_VALUE = 0.1


def find_control_range(equation: Equation) -> ControlRange:
    """The centre is the best constant control. A width away, it loses about as much as the paths' values vary."""
    declared = equation.control
    centre, width = declared.resting.clone(), (declared.high - declared.low) / 2
    if declared.choices is None:
        one_by_one = [slice(index, index + 1) for index in range(declared.dim)]
        # Twice, since the first components are scanned while the others are still far off.
        for chosen in one_by_one * min(declared.dim, 2) if declared.dim <= _ONE_BY_ONE else [slice(None)]:
            centre[chosen], width[chosen] = _scan(equation, centre, chosen)
    found = ControlRange(centre, torch.where(width > 0, width, 1.0))
    return found if declared.choices is not None else _on_the_highest_hill(equation, found)


def lies_beyond_a_valley(equation: Equation, control_range: ControlRange) -> bool:
    """Whether constant controls first lose much, on the way from the one nearest to zero to the best."""
    if equation.control.choices is not None:
        return False
    smallest = _nearest_to_zero(equation.control.low, equation.control.high)
    on_the_way = smallest.lerp(control_range.centre, torch.linspace(0, 1, _ACROSS_A_BOX)[:, None])
    scores, large_loss = _scores(equation, on_the_way)
    return bool(scores.min() < min(scores[0], scores[-1]) - large_loss[0])


def _nearest_to_zero(low: Tensor, high: Tensor) -> Tensor:
    return torch.zeros_like(low).clamp(low, high)


def trial_policy(equation: Equation, control_range: ControlRange, noise: Noise) -> Policy:
    """Each path keeps to a control of its own, which is cut down while it leads where a term is not finite.

    A constant consumption may take the wealth below zero, which the best policy never would.
    """
    declared, source = equation.control, Source(0, CPU, torch.float32)
    controls = control_range.nearby(declared, source, len(noise.initial))
    for _ in range(_HALVINGS):
        failed = ~earnings(equation, noise, constant_policy(controls), 1, with_hindsight=True).isfinite().T
        if not failed.any():
            break
        controls = torch.where(failed, (controls + _nearest_to_zero(declared.low, declared.high)) / 2, controls)
    return constant_policy(controls)


def _on_the_highest_hill(equation: Equation, found: ControlRange) -> ControlRange:
    """A scan passes over a narrow hill, and over one that takes several components at once."""
    noise = draw_noise(equation, SEARCHED_PATHS, PILOT)
    detours = best_detours(equation, noise, constant_policy(found.centre[None]), found)
    first, last = (time.clamp(equation.grid.times[0], equation.maturity) for time in (detours.start, detours.stop))
    means = found.centre.lerp(detours.toward, detours.shares * (last - first).clamp(min=0) / equation.grid.horizon)
    controls = torch.cat([found.centre[None], means])
    best = controls[_scores(equation, controls)[0].argmax()]
    if ((best - found.centre).abs() <= found.width).all():
        return found
    return ControlRange(best, torch.maximum(found.width, (best - found.centre).abs()))


def _scan(equation: Equation, centre: Tensor, chosen: slice) -> tuple[Tensor, Tensor]:
    low, high = equation.control.low[chosen], equation.control.high[chosen]
    levels, span = _levels(low, high), high - low
    controls = centre.repeat(len(levels), 1)
    controls[:, chosen] = levels
    scores, large_loss = _scores(equation, controls)
    start = int((levels - centre[chosen]).abs().sum(1).argmin())
    bounded = bool(span.isfinite().all())
    best, first, last = _climb(scores, large_loss, int(scores.argmax()) if bounded else start)
    far_better = scores[best] > scores[start] + large_loss[start] / _SHARE_OF_THE_VALUE
    if far_better and not bounded and levels[best].abs().max() >= _SIZES[-2]:
        raise InputError(
            f"{equation.name} seems to be unbounded, since ever larger controls do ever better; "
            "give the control bounds or a cost, and check the choice between Maximize and Minimize"
        )
    # A reward that is infinite at a bound, as log 0 is, says nothing of how far the other side reaches.
    width = torch.maximum(levels[last] - levels[best], levels[best] - levels[first])
    width = torch.minimum(torch.where(width > 0, width, levels[best].abs()), span / 2)
    # Where the best constant lies at a bound, the best feedback seldom stays there.
    return levels[best].clamp(low + width / 2, high - width / 2), width


def _levels(low: Tensor, high: Tensor) -> Tensor:
    """(count, components), rising: sizes on both sides of the admissible control next to zero, and across a box."""
    sizes = torch.from_numpy(np.concatenate([-_SIZES, [0], _SIZES])).to(low)[:, None]
    across = low + (high - low) * torch.linspace(0, 1, _ACROSS_A_BOX)[:, None]
    levels = torch.cat([_nearest_to_zero(low, high) + sizes, across.nan_to_num(0.0, 0.0, 0.0)])
    margin = (INSIDE_A_BOUND * (high - low)).nan_to_num(posinf=_SIZES[0]).clamp(max=_SIZES[0])
    return levels.clamp(low + margin, high - margin).sort(0).values.unique_consecutive(dim=0)


def _scores(equation: Equation, controls: Tensor) -> tuple[Array, Array]:
    """For each constant control: its value less the standard error, as one to be maximised, and a large loss."""
    paths = max(_FEWEST_PATHS, min(_MOST_PATHS, NUMBERS // (len(controls) * numbers_per_path(equation.problem))))
    policy = constant_policy(controls.repeat_interleave(paths, 0))
    values = earnings(equation, draw_noise(equation, paths, PILOT), policy, len(controls)).double()
    mean, deviation = values.mean(1).numpy(), values.std(1).numpy()
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(mean - deviation / paths**0.5, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return scores, np.nan_to_num(deviation + _SHARE_OF_THE_VALUE * np.abs(mean), posinf=0.0)


def _climb(scores: Array, large_loss: Array, start: int) -> tuple[int, int, int]:
    """The best level, and the first and last of those around it. Beyond a large loss, the step may be unstable."""
    best = start
    while True:
        near = scores >= scores[best] - large_loss[best]
        first = best - int(np.append(near[:best][::-1], False).argmin())
        last = best + int(np.append(near[best + 1 :], False).argmin())
        better = first + int(scores[first : last + 1].argmax())
        if not scores[better] > scores[best]:
            return best, first, last
        best = better
