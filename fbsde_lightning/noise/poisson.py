"""Jumps that can be counted: compound Poisson at a constant intensity, and Cox at one set by the state."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor
from torch.distributions import Distribution

from ..core.deterministic import running_sums
from ..core.errors import InputError, real, shown, whole
from .jumps import Jumps, JumpStep
from .marks import ScalarMarks, mark_law
from .source import Source

# Rows of marks shared by the draws of one compensator estimate.
_POOL = 1024
# Vector marks cannot be spread evenly, so the noise of a small pool would stay in a whole batch's mean.
_DRAWS_FOR_A_VECTOR = 4
_CLOCK_TICKS = 24


@lru_cache(maxsize=64)
def capacity(mean: float) -> int:
    """A count that a Poisson variable exceeds with a chance under 1e-9. Fixed shapes need no host sync."""
    counts = int(mean) + np.arange(1, int(8 * math.sqrt(mean)) + 16)
    return int(counts[np.argmax(special.pdtrc(counts, mean) < 1e-9)])


@lru_cache(maxsize=16)
def _poisson_cdf(mean: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(special.pdtr(np.arange(capacity(mean)), mean)).to(device, dtype)


def _fill_slots(marks: Tensor, count: Tensor, expected: Tensor) -> JumpStep:
    """Use the first `count` of marks (n, slots, q). Where slots run short they are weighed up, to keep the mean."""
    slots = marks.shape[-2]
    if slots == 1:
        return JumpStep(marks.squeeze(-2) * count, count, expected, marks, count)
    weights = (torch.arange(slots, device=count.device) < count) * (count / slots).clamp(min=1)
    return JumpStep((marks * weights.unsqueeze(-1)).sum(-2), count, expected, marks, weights)


class _CountedJumps(Jumps):
    counted = True

    def __init__(self, intensity: float, marks: Distribution | ScalarMarks | float, compensated: bool) -> None:
        if not isinstance(compensated, bool | np.bool_):
            raise InputError(f"compensated must be True or False, got {shown(compensated)}")
        self._intensity, self.compensated = intensity, bool(compensated)
        self.mark_law = mark_law(marks)
        self.mark_dim = self.mark_law.dim
        self.has_exponent = isinstance(self.mark_law, ScalarMarks) and len(self.mark_law.atoms) > 1
        self._constant_mark = isinstance(self.mark_law, ScalarMarks) and not self.has_exponent
        self._nodes, self._masses = self.mark_law.quadrature
        self.fine_error = 0.0 if isinstance(self.mark_law, ScalarMarks) else self.mark_law.fine_nodes**-0.5

    def given_a_jump(self, source: Source, expected: Tensor, dt: float) -> tuple[JumpStep, Tensor]:
        chance = -torch.expm1(-expected)
        # After the first arrival, the rest of the step holds a Poisson number more.
        remaining = expected + torch.log1p(-chance * source.uniform(*expected.shape))
        count = 1 + source.poisson(remaining)
        pool = _POOL if self.mark_dim == 1 else max(_POOL, len(count) // _DRAWS_FOR_A_VECTOR)
        quantiles = source.uniform(pool, self.slots(dt))
        quantiles[:, 0] = (torch.arange(pool, device=source.device) + quantiles[:, 0]) / pool
        marks = self.mark_law.sample(source, quantiles).index_select(0, source.integers(pool, len(count)))
        return _fill_slots(marks, count, expected), chance

    def exponent(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        assert isinstance(self.mark_law, ScalarMarks)
        return self._intensity * (np.expm1(z[:, None] * self.mark_law.atoms) @ self.mark_law.masses)

    def typical_size(self, dt: float) -> float:
        assert isinstance(self.mark_law, ScalarMarks)
        return math.sqrt(self.mark_law.usual_square() * (1 + self._intensity * dt))

    def quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        return self._nodes, self._intensity * self._masses

    def smooth_quadrature(self) -> tuple[Tensor, Tensor] | None:
        rule = None if isinstance(self.mark_law, ScalarMarks) else self.mark_law.cubature()
        return rule and (rule[0].to(self._nodes), self._intensity * rule[1].to(self._masses))

    def random_rule(self, source: Source, count: int, rows: int) -> tuple[Tensor, Tensor]:
        strata = torch.arange(count, device=source.device)[:, None]
        marks = self.mark_law.sample(source, (strata + source.uniform(count, rows)) / count)
        return marks, marks.new_full((count,), self._intensity / count)

    def fine_quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        nodes, masses = self.mark_law.fine_quadrature()
        return nodes, self._intensity * masses


class CompoundPoisson(_CountedJumps):
    """Jumps at a constant rate, with independent marks: nu(de) = intensity * P(mark in de).

    Args:
        intensity: The mean number of jumps in a unit of time (lambda). A step may hold several.
        marks: Any torch distribution, scalar or vector, or a number for jumps of one size.
        compensated: If True, X jumps by ∫ jump Ñ(dt, de), so that the jumps add nothing to its mean. If False, it
            jumps by ∫ jump N(dt, de), with nothing subtracted. The backward equation is the same either way.
    """

    def __init__(
        self, intensity: float, marks: Distribution | ScalarMarks | float = 1.0, compensated: bool = True
    ) -> None:
        super().__init__(real("intensity", intensity, least=0, most=1e12), marks, compensated)

    def listed_rate(self) -> float:
        return self._intensity

    def slots(self, dt: float) -> int:
        return capacity(self._intensity * dt)

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        # A path's count and first marks decide most of where it ends, so they are drawn first, and then dated.
        cdf = _poisson_cdf(self._intensity * dt * steps, source.device, source.dtype)
        most_jumps, slots = max(len(cdf), source.least_slots), self.slots(dt)
        quantiles = source.spread(batch, 1 + most_jumps)
        counts = torch.searchsorted(cdf, quantiles[:, :1].contiguous())
        dates = source.integers(steps, batch, most_jumps)
        if counts.is_cpu and isinstance(self.mark_law, ScalarMarks):
            # The last places are empty on every path, and such marks draw no numbers for them.
            most_jumps = max(int(counts.max()), 1)
        order = torch.arange(most_jumps, device=source.device)
        dates, shuffle = torch.where(order < counts, dates[:, :most_jumps], steps).sort(stable=True)
        slot = (order - torch.searchsorted(dates, dates)).clamp(max=slots - 1)
        path = torch.arange(batch, device=source.device)[:, None]
        # Most places are empty, and one quantile for all of them is looked up far sooner.
        drawn = self.mark_law.sample(source, torch.where(dates < steps, quantiles[:, 1:].gather(1, shuffle), 0.5))

        # Jumps that do not happen land on a spare last date.
        marks = self._nodes[len(self._nodes) // 2].repeat(steps + 1, batch, slots, 1)
        weights = drawn.new_zeros(steps + 1, batch, slots)
        marks[dates, path, slot] = drawn
        weights[dates, path, slot] = drawn.new_ones(())
        total = drawn.new_zeros(steps + 1, batch, self.mark_dim)
        total.scatter_add_(0, dates.T[..., None].expand(-1, -1, self.mark_dim), drawn.transpose(0, 1))
        count = drawn.new_zeros(steps + 1, batch).scatter_add_(0, dates.T, drawn.new_ones(most_jumps, batch))
        expected = drawn.new_full((1,), self._intensity * dt).expand(steps, batch, 1)
        return JumpStep(total[:steps], count[:steps, :, None], expected, marks[:steps], weights[:steps])

    def merged(self, first: JumpStep, second: JumpStep) -> tuple[JumpStep, Tensor | None]:
        weights = torch.cat([first.weights, second.weights], -1)
        used = int(weights.sum(-1).max()) if weights.device.type == "cpu" else weights.shape[-1]
        origin = weights.argsort(dim=-1, descending=True, stable=True)[..., : max(used, 1)]
        marks = torch.cat([first.marks, second.marks], -2).take_along_dim(origin[..., None], -2)
        sums = (one + other for one, other in zip(first[:3], second[:3], strict=True))
        return JumpStep(*sums, marks, weights.gather(-1, origin)), origin  # type: ignore[call-arg]


class Clock(NamedTuple):
    """A Poisson process of rate 1, which Cox jumps follow on the clock ∫ intensity dt.

    Paths on other grids, or at another intensity, then jump at nearly the same times and with the same marks.
    """

    levels: Tensor
    """(batch, ticks): where it jumps."""
    marks: Tensor
    """(batch, ticks, q)"""
    elapsed: Tensor
    """(batch, 1)"""

    def advanced(self, drawn: JumpStep, source: Source, expected: Tensor) -> tuple[JumpStep, "Clock"]:
        """One step's jumps. Beyond the last tick, they come from `source` and `drawn`."""
        ticks, later = self.levels.shape[1], self.elapsed + expected.nan_to_num(0.0, 0.0, 0.0)
        first, end = (torch.searchsorted(self.levels, time, right=True) for time in (self.elapsed, later))
        count = end - first + source.poisson(later - torch.maximum(self.elapsed, self.levels[:, -1:]))
        places = (first + torch.arange(drawn.marks.shape[1], device=first.device))[..., None]
        marks = torch.where(places < ticks, self.marks.take_along_dim(places.clamp(max=ticks - 1), 1), drawn.marks)
        return _fill_slots(marks, count, expected), self._replace(elapsed=later)


class Cox(_CountedJumps):
    """Jumps at the rate `Problem.intensity(t, x)`, held constant over each step, with independent marks.

    Args:
        marks: Any torch distribution, or a number for jumps of one size.
        marks_per_step: How many random marks a step has room for. The count itself is not limited.
        compensated: As for `CompoundPoisson`.
    """

    state_dependent = True

    def __init__(self, marks: Distribution | float = 1.0, marks_per_step: int = 8, compensated: bool = True) -> None:
        super().__init__(1.0, marks, compensated)
        self._room = whole("marks_per_step", marks_per_step, least=2, most=100_000)

    def slots(self, dt: float) -> int:
        return 1 if self._constant_mark else self._room

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        if self._constant_mark:
            marks = self._nodes.expand(steps, batch, 1, 1)
        else:
            marks = self.mark_law.sample(source, source.uniform(steps, batch, self._room))
        pending = marks.new_zeros(1).expand(steps, batch, 1)
        return JumpStep(pending, pending, pending, marks, pending)

    def clock(self, source: Source, batch: int) -> "Clock":
        levels = -running_sums(torch.log1p(-source.spread(batch, _CLOCK_TICKS)).T).T.contiguous()
        return Clock(levels, self.mark_law.sample(source, source.uniform(batch, _CLOCK_TICKS)), levels[:, :1] * 0)

    def merged(self, first: JumpStep, second: JumpStep) -> tuple[JumpStep, Tensor | None]:
        # The counts are drawn as the state becomes known, so only the spare marks carry over.
        return first, None

    def at_intensity(self, drawn: JumpStep, source: Source, expected: Tensor) -> JumpStep:
        return _fill_slots(drawn.marks, source.poisson(expected), expected)
