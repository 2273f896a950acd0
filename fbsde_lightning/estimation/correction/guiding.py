"""Noise under which one side of a difference meets another side's path on each date that decides something.

On common noise, the sides fall on different sides of a step in the payoff now and then, and those few paths hold all
the variance. Here a side's standard normal noise z is changed to a + B z, where a and B depend on the past alone. The
likelihood ratio of that change then carries the difference, and is smooth. This is the method of the score, for any
scheme. The ratio is exact however well the paths meet.

Sides that differ only in their start meet once, and go on as one path. The many draws of `branching.py` add a term of
mean zero, so those of the guide's path then serve every side, and every derivative in the start.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...noise.source import Source, derive_seed
from ...simulation.noise_batch import ESTIMATE, Noise, StepNoise
from .branching import branched
from .importance import likelihood_ratios
from .smoothing import Smoothing, decisive_steps

# In standard deviations: the move over which a step's slopes are taken, and the largest shift of its noise.
_PROBE, _LARGEST_SHIFT = 0.05, 2.0
# Beyond this distance from the identity, B would give the ratios a heavy tail.
_LARGEST_STRETCH = 0.5
# It leaves alone the directions of the noise that hardly move X.
_RIDGE = 1e-4
# Paths this near each other differ by rounding alone.
_MET = 1e-5
# The guide's draws are kept for the next derivative, up to some tens of megabytes.
_KEPT_NUMBERS = 2**24

# From standard normal noise (copies, n, m) to X at the end of the step, (copies, n, d).
_Step = Callable[[Tensor], Tensor]


class Guide:
    """The model whose paths the sides meet. `finer(factor)` is its equation with so many times the steps.

    Attributes:
        same_terms: Whether the sides differ from it in their start alone.
    """

    def __init__(self, model: FittedModel, finer: Callable[[int], Equation], same_terms: bool) -> None:
        self.model, self._finer, self.same_terms = model, finer, same_terms
        self._kept: dict[tuple[object, ...], Tensor] = {}
        self._keeping = threading.Lock()

    def _like(self, equation: Equation) -> Equation:
        return self._finer(equation.steps // self._finer(1).steps)

    def noise_for(self, equation: Equation, noise: Noise) -> Noise:
        """For a side: the same jumps, other Brownian increments, and the ratios."""
        noise = _stratified_at_first(equation, noise) if self.same_terms else noise
        return _guided(equation, self._like(equation), noise, self.same_terms)

    def branched(self, side: Trajectory, smoothing: Smoothing, slots: int | None) -> Tensor:
        """As in `branching.py`, on the guide's own paths for the noise of this side's."""
        equation, noise = self._like(side.equation), side.noise
        key = (noise.seed, side.y.shape, smoothing, slots)
        if (found := self._kept.get(key)) is None:
            assert noise.unguided is not None
            initial = equation.start.expand_as(noise.initial)
            path = self.model.paths(equation, replace(noise, initial=initial, brownian=noise.unguided, ratios=None))
            path = self.model.without_a_biased_hedge(path)
            found = branched(self.model, path, smoothing.draws(equation), likelihood_ratios(path), slots)
            with self._keeping:
                self._kept[key] = found
                while len(self._kept) * found.numel() > _KEPT_NUMBERS:
                    del self._kept[next(iter(self._kept))]
        return found


def _stratified_at_first(equation: Equation, noise: Noise) -> Noise:
    """With Sobol points for W on the first date, by which the ratios weigh all that follows. The law stays the same."""
    steps, whole = decisive_steps(equation)[0] + 1, noise.brownian
    lengths = equation.times[: steps + 1].diff()
    source = Source(derive_seed(noise.seed, ESTIMATE, ESTIMATE), whole.device, whole.dtype, stratified=True)
    # In their own order the points would be a function of those that set W(T), and a batch's mean would be noisy.
    quantiles = source.spread(*whole.shape[1:])[source.uniform(whole.shape[1]).argsort()]
    wanted = torch.special.ndtri(quantiles) * lengths.sum().sqrt()
    wanted = wanted if equation.mixing is None else wanted @ equation.mixing
    moved = whole[:steps] + (lengths / lengths.sum())[:, None, None] * (wanted - whole[:steps].sum(0))
    return replace(noise, brownian=torch.cat([moved, whole[steps:]]))


def _guided(equation: Equation, guide: Equation, noise: Noise, same_terms: bool) -> Noise:
    decisive, x = decisive_steps(equation), equation.calendar.state_after(0, noise.initial)
    target = guide.calendar.state_after(0, guide.start.expand_as(noise.initial))
    increments, log_ratios = noise.brownian.clone(), torch.zeros_like(noise.brownian[..., :1])
    steps = zip(equation.by_step(), guide.by_step(), noise.by_date(), strict=True)
    for date, (segment, of_guide, drawn) in enumerate(steps):
        if same_terms and torch.allclose(x, target, rtol=_MET, atol=_MET * float(x.std(0).min())):
            break
        own = partial(_stepped, segment, equation.times[date], x, drawn)
        other = partial(_stepped, of_guide, guide.times[date], target, drawn)
        root, steps_left = _root(segment), min(end for end in decisive if end >= date) - date + 1
        z = drawn.brownian @ torch.linalg.inv(root)
        changed, log_ratios[date] = _toward(own, other, z, steps_left)
        increments[date] = changed @ root
        x = equation.calendar.state_after(date + 1, own(changed[None])[0])
        target = guide.calendar.state_after(date + 1, other(z[None])[0])
    return replace(noise, brownian=increments, ratios=log_ratios.exp(), unguided=noise.brownian, parts=1, last=None)


def _root(segment: Equation) -> Tensor:
    """(m, m): from standard normal noise to the step's increments."""
    mixing = torch.eye(segment.brownian_dim).to(segment.start) if segment.mixing is None else segment.mixing
    return mixing * segment.dt**0.5


def _stepped(segment: Equation, t: Tensor, x: Tensor, drawn: StepNoise, z: Tensor) -> Tensor:
    rows = torch.arange(len(x), device=x.device).repeat(len(z))
    x, jumps = x.repeat(len(z), 1), drawn.rows(rows).jumps if len(z) > 1 else drawn.jumps
    point = Point(t.expand(len(x), 1), x, x.new_zeros(len(x), segment.value_dim), segment.zero_z(x))
    return segment.step(point, z.flatten(0, 1) @ _root(segment), jumps).unflatten(0, z.shape[:2])


def _linearised(step: _Step, z: Tensor) -> tuple[Tensor, Tensor]:
    """X under this noise (n, d), and its slopes in the noise (n, d, m)."""
    moves = torch.cat([torch.zeros_like(z[:1]), _PROBE * torch.eye(z.shape[1]).to(z)])
    found = step(z + moves[:, None])
    return found[0], (found[1:] - found[0]).permute(1, 2, 0) / _PROBE


def _toward(own: _Step, other: _Step, z: Tensor, steps_left: int) -> tuple[Tensor, Tensor]:
    """The changed noise (n, m), and the log of its ratio (n, 1).

    Each step closes its share of the gap. The last one before the date also moves as far as the other path does.
    """
    zero, identity = torch.zeros_like(z), torch.eye(z.shape[1]).to(z)
    here, there = (step(torch.stack([zero, zero + 1])) for step in (own, other))
    if torch.allclose(here, there, rtol=1e-6, atol=0):
        return z, zero[:, :1]
    goal = here[0] + (there[0] - here[0]) / steps_left
    _, wanted = _linearised(other, zero)
    # Each component of X counts in units of its own noise.
    sizes = wanted.norm(dim=2, keepdim=True)
    units = torch.where(sizes > 0, 1 / sizes, 0)

    def solved(slopes: Tensor, changes: Tensor) -> Tensor:
        slopes = slopes * units
        found = torch.linalg.solve_ex(slopes.mT @ slopes + _RIDGE * identity, slopes.mT @ (changes * units)).result
        return found.nan_to_num(0.0, 0.0, 0.0)

    shift, stretch = _bounded(solved(wanted, (goal - here[0])[..., None])[..., 0]), None
    if steps_left == 1:
        reached, slopes = _linearised(own, shift)
        found = solved(slopes, torch.cat([(goal - reached)[..., None], wanted - slopes], 2))
        shift, stretch = _bounded(shift + found[..., 0]), found[..., 1:]
        stretch = stretch * (stretch.norm(dim=(1, 2), keepdim=True) < _LARGEST_STRETCH)
    changed = z + shift if stretch is None else z + shift + (stretch * z[:, None]).sum(2)
    log_ratio = ((z - changed) * (z + changed)).sum(1) / 2
    if stretch is not None:
        log_ratio = log_ratio + torch.linalg.slogdet(identity + stretch).logabsdet
    return changed, log_ratio[:, None]


def _bounded(shift: Tensor) -> Tensor:
    return shift * (_LARGEST_SHIFT / shift.norm(dim=1, keepdim=True)).clamp(max=1)
