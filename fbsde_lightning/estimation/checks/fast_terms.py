"""Terms that change faster along the paths than the finest grid can follow.

A step holds each term at its first value. If a term has a part that fades within a small share of the step, that
part's integral is in proportion to the step on all the grids, and extrapolation removes it, with no sign of error.

Such a part changes as much over a quarter of a step as over the whole. A part that the grids follow changes four times
as much over the whole, both in its mean and in its mean square. So twice the first change, less the second, is
positive only for a fast part. Its time scale is under the quarter step, which bounds what is lost.

An event may start such a part on too few paths to stand out from the noise. So what it starts is measured path by
path, without noise.

A term may also be narrow in a state that hardly spreads, such as a clock, and lie between the points of all the grids.
So each path also reads it at a time of its own within each step, along its flow.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...equation.grid import Grid
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from .finding import Evidence, Finding, still_inside
from .term_changes import QUARTERS, changes_within_steps, started_by_events

_PATHS = 512
# In standard errors. The mean is tried on every date and for every term, so noise must not pass on any.
_FOR_A_MEAN, _FOR_A_SQUARE = 4.0, 2.0
# So many rounds of splitting reach 1/4096 of a step.
_ROUNDS = 6
# Of the tolerance: what the split steps may still miss.
_AIM = 0.25
# What no grid shows calls for another round at about a fifth of the size at which the rest does.
_UNSHOWN_WEIGHT = 5.0
# Below this the finding is rounding, and no tolerance is so tight.
_NEGLIGIBLE = 1e-6


class _Losses(NamedTuple):
    """As shares of the answer."""

    mean: Tensor
    """(steps,): what extrapolation may remove of a fast mean, or what the grids pass over."""
    variance: float
    """The same of fast noise."""
    curvature: Tensor
    """(steps,): the error of second order in the step, from a mean that changes quickly. The grids do show this."""

    @property
    def by_step(self) -> Tensor:
        return _UNSHOWN_WEIGHT * self.mean + self.curvature


def fast_terms(evidence: Evidence) -> Finding:
    """A fast mean, as after a start in a spike, calls for shorter steps there. Fast noise calls for them everywhere."""
    if evidence.why_not_finer:
        return Finding()
    losses = _losses(evidence, evidence.model, evidence.paths)
    share, curvature = min(float(losses.mean.sum()) + losses.variance, 1.0), float(losses.curvature.sum())
    if not share + curvature > _NEGLIGIBLE:
        return Finding()
    local = float(losses.mean.sum()) >= losses.variance
    return Finding(share=share, shown=curvature, cure=partial(_split, evidence, losses) if local else None)


def _losses(evidence: Evidence, model: FittedModel, paths: Trajectory) -> _Losses:
    size = paths.equation.population.size if paths.equation.population else 1
    count, lengths = min(max(_PATHS // size, 1) * size, paths.y.shape[1]), paths.equation.times.diff().view(-1, 1, 1)
    inside = still_inside(paths)[:, :count, None]
    mean = curvature = between = 0 * lengths[:, 0, 0]
    variance, started = 0.0, started_by_events(evidence, model, paths)
    for name, fields in changes_within_steps(evidence, model, paths, count).items():
        start, quarter, whole, passed = (field.nan_to_num(0.0, 0.0, 0.0) * inside for field in fields)
        scale = _scale(evidence, name, (start.abs() * lengths).sum(0).mean(0)).clamp(min=1e-30)
        quarter, whole = quarter * lengths / scale, whole * lengths / scale
        fast = 2 * quarter.mean(1).abs() - whole.mean(1).abs() - _error(2 * quarter - whole, 1)
        of_events = (started[name] * lengths[:, 0] / scale).abs() if started else torch.zeros_like(fast)
        mean = mean + (torch.maximum(fast, of_events) / QUARTERS).amax(1)
        # Neighbouring paths have neighbouring times, so their differences tell the noise of the mean.
        passed = passed * lengths / scale
        between = between + (passed.mean(1).abs() - _error(passed.diff(dim=1), 1) / 2**0.5).relu().amax(1)
        # For a fading mean, the first value of a step misses about an eighth of this, beyond the first order.
        nonlinear = QUARTERS * quarter - whole
        curvature = curvature + (nonlinear.mean(1).abs() - _error(nonlinear, 1)).relu().amax(1) / 8
        # Y is linear in the driver's integral, so only its mean counts.
        if name != "driver":
            squares = (2 * quarter.square() - whole.square()).sum(0) / QUARTERS
            variance += float((squares.mean(0) - _error(squares, 0, _FOR_A_SQUARE)).relu().amax())
    return _Losses(torch.maximum(mean, between), variance, curvature)


def _error(samples: Tensor, dim: int, multiple: float = _FOR_A_MEAN) -> Tensor:
    return multiple * samples.std(dim) / samples.shape[dim] ** 0.5


def _scale(evidence: Evidence, name: str, integral: Tensor) -> Tensor:
    """The change in a term's integral that would move Y by about its own size."""
    if name == "driver":
        return integral.new_tensor(evidence.payoff_size)
    if name == "intensity":
        return torch.minimum(integral, integral.sqrt())
    return {"discount": torch.ones_like(integral), "drift": evidence.state_scale, "variance": integral}[name]


def _split(evidence: Evidence, losses: _Losses, tolerance: float) -> Grid:
    """The worst steps are split, and tried again with the same networks, until little is left."""
    model, known = evidence.model, evidence.paths
    for _ in range(_ROUNDS):
        lost = losses.by_step
        factor = QUARTERS if lost.sum() > QUARTERS * _AIM * tolerance else 2
        model = model.with_grid(model.grid.refined_where_worst(lost.tolist(), factor))
        equation = model.equation.with_population(known.equation.population).with_tilts(known.equation.tilts)
        batch = model.sizes.evaluation_batch(equation, _PATHS)
        with model.evaluating():
            losses = _losses(evidence, model, model.paths(equation, evidence.sampler.noise(equation, batch, 0, 0)))
        if losses.by_step.sum() < _AIM * tolerance or model.grid.steps > 4 * evidence.model.grid.steps:
            break
    return model.grid
