"""Where a step of training looks in a control problem, and u's loss there under the policy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..noise.source import Source, derive_seed
from ..simulation.noise_batch import Noise
from .control_scheme import ControlScheme, is_exploring
from .hamiltonian import Hamiltonian
from .policy_improvement import improvement_loss

# The policy is improved on half of the points, since trying its options there costs several residuals.
POINTS_ON_A_PATH, _FEWEST_POINTS = 2, 16
# A point's state is taken from up to this share of the dates later, so that the first dates have a spread of states.
_AHEAD = 0.15
# The weight of an exploring path. The policy's own paths decide the error.
_EXPLORING = 0.3
# A miss on a date passes into u whole, while residuals along the way partly cancel.
_MISS_WEIGHT = 2.0
# In usual sizes. A larger error counts by its size and not by its square, or far paths would set every step.
_LARGE = 5.0
# How far float32's rounding moves a residual, in units of u / dt.
_ROUNDING = 3e-5


class _Points(NamedTuple):
    """In one run of equal steps. The tensors are (n, 1)."""

    segment: Equation
    point: Point
    """With u as its y, and the policy's control."""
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
        point = Point(scheme.random_times(segment, equation.times[dates, None], source), x.where(sound, equation.start))
        point = point._replace(y=scheme.value_at(segment, point), control=scheme.policy(segment, point))
        time = paths * length * segment.dt / count
        return _Points(segment, point, self._weights[later, path] * sound * (time * equation.grid.horizon))

    def value_loss(self) -> Tensor:
        scheme, equation, losses = self._scheme, self._equation, []
        for segment, point, weights in self._points:
            residuals = scheme.residual_under(segment, point, self._source) * scheme.value.relative(point.value)
            # Before a kink the residual grows as the time left shrinks, but only for so long.
            late = (1 - point.t / equation.maturity).sqrt() if scheme.value.sharpens else 1
            losses.append(_robust_squares(residuals, weights * late))
        for miss in scheme.misses(equation, self._rollout, self._operator):
            size = miss.size * scheme.value.relative(miss.learned)
            if miss.at_the_boundary:
                # The policy may be able to stay away, so beside the boundary u may be better than the exit value.
                size = torch.where(self._exploring[miss.places[1]] & (equation.control.sense * size < 0), 0, size)
            losses.append(_MISS_WEIGHT * _robust_squares(size, self._weights[miss.places] * miss.chance))
        return torch.stack(losses).sum()

    def policy_loss(self) -> Tensor:
        value, losses = self._scheme.value, []
        for segment, point, weights in self._points:
            half = slice(len(point.x) // 2)
            point, weights = point.rows(half), weights[half, 0]
            rounding = (_ROUNDING / segment.dt * (point.value.abs() + value.scale))[:, 0].nan_to_num(0.0, 0.0)
            hamiltonian = Hamiltonian(self._scheme, segment, Point(point.t, point.x), self._seed)
            weights = weights * value.relative(point.value)[:, 0]
            losses.append(improvement_loss(hamiltonian, weights, rounding) * len(weights))
        return torch.stack(losses).sum()


def _robust_squares(errors: Tensor, weights: Tensor) -> Tensor:
    """Σ weights * errors², in the smooth form of Huber's loss. Errors that are not finite are left out."""
    errors = torch.where(errors.isfinite() & (weights > 0), errors, 0)
    # The mean of the roots, which no single row can set.
    usual = ((weights * errors.detach().abs().sqrt()).sum() / weights.sum().clamp(min=1e-30)).square()
    large = (_LARGE * usual).clamp(min=1e-12)
    return (weights * 2 * errors.square() / (1 + (1 + (errors / large).square()).sqrt())).sum()
