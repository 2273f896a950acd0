"""Where a step of training looks in a control problem, and u's loss there under the policy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..noise.source import Source, derive_seed
from ..simulation.noise_batch import Noise
from .control_scheme import ControlScheme, is_exploring, random_parts
from .hamiltonian import Hamiltonian
from .policy_improvement import improvement_loss

# The policy is improved on half of the points, since trying its options there costs several residuals.
POINTS_ON_A_PATH, _FEWEST_POINTS = 2, 16
# A point's state is taken from up to this share of the dates later, so that the first dates have a spread of states.
_AHEAD = 0.15
# The weight of an exploring path. The policy's own paths decide the error.
_EXPLORING = 0.3
# A miss on a date passes into u whole, while residuals along the way partly cancel.
_MISS_WEIGHT = 6.0
# In usual sizes. A larger error counts by its size and not by its square, or far paths would set every step.
# At a kink, though, the few large errors are the very ones that widen the interval.
_LARGE, _LARGE_WITH_KINKS = 5.0, 50.0
# How far float32's rounding moves a residual, in units of u over the residual's span.
_ROUNDING = 4e-6


class _Points(NamedTuple):
    """In one run of equal steps. The tensors are (n, 1)."""

    segment: Equation
    point: Point
    """With u as its y, and the policy's control."""
    span: Tensor
    weights: Tensor
    """They add up to T times the length of time that the points stand for."""


class TrainingBatch:
    """Build it without gradients."""

    def __init__(self, scheme: ControlScheme, equation: Equation, noise: Noise) -> None:
        self._scheme, self._equation, self._seed = scheme, equation, derive_seed(noise.seed)
        self._rollout = rollout = noise.rollout or scheme.roll_for_training(equation, noise)
        self._operator, self._exploring = scheme.operator_along(equation, rollout), is_exploring(noise)
        reach = torch.ones_like(rollout.arrived[..., :1])
        if self._operator is not None and self._operator.survival is not None:
            reach[1:] = self._operator.survival[:-1].cumprod(0).nan_to_num(0.0)
        self._weights = reach * torch.where(self._exploring, _EXPLORING, 1.0) / len(noise.initial)
        self._source = Source(noise.seed, reach.device, reach.dtype)
        self._points = [self._drawn(steps, segment) for steps, segment in equation.segments]

    def _drawn(self, steps: slice, segment: Equation) -> _Points:
        equation, scheme, source = self._equation, self._scheme, self._source
        length, paths = steps.stop - steps.start, len(self._exploring)
        count = max(round(POINTS_ON_A_PATH * paths * length / equation.steps), _FEWEST_POINTS)
        dates, path = steps.start + source.integers(length, count), source.integers(paths, count)
        ahead = source.uniform(count).square() * (_AHEAD * equation.steps + 1)
        later = (dates + ahead.long()).clamp(max=equation.steps - 1)
        x = self._rollout.x[later, path]
        sound = x.isfinite().all(1, keepdim=True)
        part = random_parts(segment, equation.times[dates, None], source)
        point = Point(part.start, x.where(sound, equation.start))
        point = point._replace(y=scheme.value_at(segment, point), control=scheme.policy(segment, point))
        time = part.weight * (paths * length * segment.dt / count)
        weights = self._weights[later, path] * sound * time * equation.grid.horizon
        return _Points(segment, point, part.span, weights)

    def value_loss(self) -> Tensor:
        scheme, equation, losses = self._scheme, self._equation, []
        large = _LARGE_WITH_KINKS if scheme.value.sharpens else _LARGE
        for segment, point, span, weights in self._points:
            residuals = scheme.residual_under(segment, point, span, self._source) * scheme.value.relative(point.value)
            # Before a kink the residual grows as the time left shrinks, but only for so long.
            late = (1 - point.t / equation.maturity).sqrt() if scheme.value.sharpens else 1
            losses.append(_robust_squares(residuals, weights * late, large))
        for miss in scheme.misses(equation, self._rollout, self._operator):
            size = miss.size * scheme.value.relative(miss.learned)
            if miss.at_the_boundary:
                # The policy may be able to stay away, so beside the boundary u may be better than the exit value.
                size = torch.where(self._exploring[miss.places[1]] & (equation.control.sense * size < 0), 0, size)
            losses.append(_MISS_WEIGHT * _robust_squares(size, self._weights[miss.places] * miss.chance, large))
        return torch.stack(losses).sum()

    def policy_loss(self) -> Tensor:
        value, losses = self._scheme.value, []
        for segment, point, span, weights in self._points:
            half = slice(len(point.x) // 2)
            point, weights = point.rows(half), weights[half, 0]
            rounding = (_ROUNDING / span[half] * (point.value.abs() + value.scale))[:, 0].nan_to_num(0.0, 0.0)
            hamiltonian = Hamiltonian(self._scheme, segment, Point(point.t, point.x), span[half], self._seed)
            weights = weights * value.relative(point.value)[:, 0]
            losses.append(improvement_loss(hamiltonian, weights, rounding) * len(weights))
        return torch.stack(losses).sum()


def _robust_squares(errors: Tensor, weights: Tensor, large: float) -> Tensor:
    """Σ weights * errors², in the smooth form of Huber's loss. Errors that are not finite are left out."""
    errors = torch.where(errors.isfinite() & (weights > 0), errors, 0)
    # The mean of the roots, which no single row can set.
    usual = ((weights * errors.detach().abs().sqrt()).sum() / weights.sum().clamp(min=1e-30)).square()
    threshold = (large * usual).clamp(min=1e-12)
    return (weights * 2 * errors.square() / (1 + (1 + (errors / threshold).square()).sqrt())).sum()
