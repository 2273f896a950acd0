"""What one batch of fresh paths shows of a solver, beside its value: signs of short training and of a poor sample."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import differentiate
from ..core.deterministic import running_sums, sums_to_the_end
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import diffuse
from ..model.fitted import FittedModel
from ..model.trajectory import Trajectory
from ..simulation.rollout import over_dates


class PathChecks(NamedTuple):
    squared_mismatch: Tensor
    """(k,)"""
    predictable: Tensor
    """(directions, k): the errors' parts along a few directions. After full training they are zero on average."""
    payoff_size: Tensor
    """(k,): the mean size of what a path pays."""
    drift_miss: Tensor
    """(d,): the mean of X(T) - X(0) - ∫ drift dt, which is zero unless the sample misses what matters."""
    drift_slack: Tensor
    """(d,): what the grid's error and X's own size excuse of that."""
    roughness: Tensor
    """(steps,): the mean squared residual of each step, in units of Y's spread. Zero for a carried Y."""


def examine(model: FittedModel, path: Trajectory) -> PathChecks:
    errors, trend = path.errors(), _trend(path)
    payoff = path.unhedged().realised()[0]
    slack = trend.diff(dim=0).mean(1).abs().sum(0) + 0.1 * (path.x[0].abs().mean(0) + path.x[-1].std(0))
    # For the rounding of a component that no noise reaches.
    slack = slack + 1e-3 * path.x[-1].abs().mean(0)
    if path.equation.sources:
        # The step reads the drift where its jumps have landed.
        jumped = replace(
            path, x=torch.cat([path.x[:-1] + over_dates(path.equation, _mean_jump, path.points), path.x[-1:]])
        )
        slack = slack + (_trend(jumped) - trend).mean(1).sum(0).abs()
    return PathChecks(
        errors[0].square().mean(0),
        _predictable(model, path, errors, trend),
        payoff.abs().mean(0),
        (path.arrived - path.x[:-1] - trend).sum(0).mean(0),
        slack,
        (path.residuals() / model.spread).square().mean((1, 2)) * (path.y_without_levels is not None),
    )


def _mean_jump(segment: Equation, point: Point) -> Tensor:
    return torch.stack([kind.compensator(point) for kind in segment.sources]).sum(0) * segment.dt


def _trend(path: Trajectory) -> Tensor:
    """(steps, batch, d): drift dt, with what raw jumps and a shift add."""
    shift = torch.zeros_like(path.noise.brownian) if path.shift is None else path.shift

    def trend(segment: Equation, point: Point, shift: Tensor) -> Tensor:
        drift = segment.drift(point) + sum(
            kind.compensator(point) for kind in segment.sources if not kind.law.compensated
        )
        return (drift if path.shift is None else drift + diffuse(segment.diffusion(point), shift)) * segment.dt

    return over_dates(path.equation, trend, path.points, shift)


def _predictable(model: FittedModel, path: Trajectory, errors: Tensor, trend: Tensor) -> Tensor:
    """Once training has converged, the errors are orthogonal to the value, to g and to the martingale to come."""
    predictors = [path.y, _payoff_so_far(model, path, trend)]
    # Where the jump term is not fitted, the noise of its compensator is in the errors too.
    if model.hedge is None or model.hedge.martingale.wholly_fitted:
        to_come = path.martingale if path.settlement is not None else sums_to_the_end(path.martingale)
        predictors.append(to_come)
    directions, reach = torch.stack(predictors), path.reach()
    centre = (directions * reach).mean(2, keepdim=True) / reach.mean(1, keepdim=True).clamp(min=1e-9)
    directions = path.while_inside(directions - centre)
    norms = directions.square().mean((1, 2)).sqrt().clamp(min=1e-5 * model.spread)
    return (directions * errors).mean((1, 2)) / norms


def _payoff_so_far(model: FittedModel, path: Trajectory, trend: Tensor) -> Tensor:
    """g(X(t)) on each date but the last, (steps, batch, k), or its hedgeable part Σ ∇g (dX - b dt).

    A carried Y holds what earlier dates could not hedge, and g reveals that however long it trains. So it is held
    to the whole of g only where those errors steer X.
    """
    equation, x = path.equation, path.x[:-1].flatten(0, 1)
    if path.y_without_levels is None and not model.structure.dependence.coupled:
        gradient = differentiate(equation.terminal, x)[1]
        if gradient is None or equation.timed:
            return path.y
        move = (path.arrived - path.x[:-1] - trend).flatten(0, 1)
        gains = (gradient.nan_to_num(0.0, 0.0, 0.0) * move.unsqueeze(1)).sum(2).view_as(path.y)
        return running_sums(gains) - gains
    return equation.terminal(x).view_as(path.y)
