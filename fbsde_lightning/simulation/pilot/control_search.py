"""Searches among simple controls by what they earn on a few shared paths. No learned value enters."""

from dataclasses import replace

import torch
from torch import Tensor

from ...equation.equation import Equation
from ...noise.source import Source, derive_seed
from ..exploration import WORKING_BOX, ControlRange, Detours
from ..memory import numbers_per_path
from ..noise_batch import Noise
from ..rollout import Policy
from .trial import trial_paths

# The numbers in one roll-out of all candidates. It then takes some tenths of a second.
NUMBERS = 2**22
# A search follows so many paths of the noise, with its own candidates on each.
SEARCHED_PATHS = 32
# A region that one candidate in a thousand reaches is found in the first generation, and by every path in the third.
_GENERATIONS, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 3, 8, 128


def earnings(equation: Equation, noise: Noise, policy: Policy, count: int, with_hindsight: bool = False) -> Tensor:
    """(count, paths): for `count` copies of the noise, signed so that more is better. It is -inf in the place of NaN.

    With hindsight, the driver sees what each path itself earns as its y, and else the mean over a copy.
    """
    paths, offsets = len(noise.initial), noise.initial.new_zeros(equation.steps, 1)
    copies = noise.mapped(lambda field: field.repeat(1, count, *[1] * (field.ndim - 2)))
    copies = replace(copies, initial=noise.initial.repeat(count, 1))
    trial = trial_paths(equation, copies, offsets, policy=policy, groups=count * paths if with_hindsight else count)
    return (equation.control.sense * trial.targets[0].view(count, paths)).nan_to_num(-torch.inf, torch.inf, -torch.inf)


def best_detours(equation: Equation, noise: Noise, policy: Policy, control_range: ControlRange) -> Detours:
    """For each path of the noise, the detour that earns most with hindsight, as far as an evolving search finds."""
    paths, source = len(noise.initial), Source(derive_seed(noise.seed, 3), noise.initial.device, noise.initial.dtype)
    count = max(_FEWEST_CANDIDATES, min(_MOST_CANDIDATES, NUMBERS // (paths * numbers_per_path(equation.problem))))
    tried = Detours.drawn(equation, control_range, source, noise.initial.new_ones(count * paths, 1), WORKING_BOX)
    # A constant control is the cheapest way to most places, so half of the candidates are one.
    constant = source.uniform(count * paths, 1) < 0.5
    whole = (1.0, equation.grid.times[0], equation.maturity)
    tried = Detours(tried.toward, *(torch.where(constant, *pair) for pair in zip(whole, tried[1:], strict=True)))
    for _ in range(_GENERATIONS):
        earned = earnings(equation, noise, tried.leaving(policy, source), count, with_hindsight=True)
        best = tried.rows(earned.argmax(0) * paths + torch.arange(paths, device=earned.device))
        # Each path tries what the others have found, too.
        parents = best.rows(source.integers(paths, (count - 1) * paths))
        tried = best.followed_by(parents.varied(equation, control_range, source))
    return best
