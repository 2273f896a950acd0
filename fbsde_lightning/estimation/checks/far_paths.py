"""Payments so far out that the sample has no path there, and so large that they count all the same.

One batch is drawn with the end points of W spread wider, and weighed back by the likelihood ratio. Whatever it pays far
beyond all the usual paths gives the sample a least margin, which falls as paths are added.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...equation.checks.probe import OBJECTIONS
from ...model.trajectory import Trajectory
from ...simulation.noise_batch import PILOT, draw_noise
from ..correction.adjoint import whitened
from ..sampling.running_mean import Tail
from .finding import Evidence, Finding

_PATHS = 256
# This is added to the mean of |W(T)|² / T. For a scalar W, a fifth of the paths then lie four to six deviations out.
_WIDER = 20.0
# A payoff that grows like a power or an exponential has no weight left where it is this many times the largest so far.
_SURPRISE = 10.0
# In spreads of X. A path that has gone further shows the scheme's instability, and not the equation.
_BLOWN_UP = 1e3


def far_paths(evidence: Evidence) -> Finding:
    model, equation = evidence.model, evidence.model.equation
    if not (count := equation.brownian_dim) or equation.population is not None:
        return Finding()
    noise = draw_noise(equation, model.sizes.evaluation_batch(equation, _PATHS), 0, PILOT, fixed_start=True)
    end, horizon, factor = noise.brownian.sum(0), equation.grid.horizon, (1 + _WIDER / count) ** 0.5
    squares = (end * whitened(equation, end)).sum(1, keepdim=True).double() / horizon
    weights = factor**count * torch.exp(-(factor**2 - 1) * squares / 2)
    shift = (factor - 1) * end * equation.times.diff().view(-1, 1, 1) / horizon
    try:
        paths = model.paths(equation, replace(noise, brownian=noise.brownian + shift))
    except OBJECTIONS:
        # The problem does not allow for such states.
        return Finding()
    sound = ((paths.x - paths.x[:1]).abs() <= _BLOWN_UP * evidence.state_scale.clamp(min=1e-30)).all(2).all(0)
    paid = _paid(paths)
    paid = paid * ((paid > _SURPRISE * _paid(evidence.paths).amax(0)) & sound[:, None])
    if not paid.any():
        return Finding()
    return Finding(tail=Tail(*((weights * paid**power).mean(0).cpu().numpy() for power in (1, 2))))


def _paid(paths: Trajectory) -> Tensor:
    """(batch, k): the size of what each path pays, without the hedge."""
    return paths.unhedged().realised()[0].abs().nan_to_num(0.0, 0.0, 0.0).double()
