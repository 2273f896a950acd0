"""How much more than the learned policy other controls earn.

Along any path, the reward is u(0, X0), plus the sum of the policy's residuals, less what the control gives up of the
Hamiltonian, plus a martingale. The martingale is left out, so a few paths are enough to compare two controls.
"""

import torch
from torch import Tensor

from ...equation.coefficients import Point
from ...equation.control import Box
from ...equation.equation import Equation
from ...model.control_scheme import ControlScheme, random_parts
from ...model.hamiltonian import Hamiltonian
from ...model.trajectory import Trajectory
from ...noise.source import Source, derive_seed
from ...simulation.noise_batch import BOUNDS, Noise, draw_noise
from ...simulation.rollout import over_dates
from ..correction.adjoint import Adjoint, linearise
from ..correction.importance import likelihood_ratios
from .finding import Evidence

# A shift is constant on each of so many stretches of time.
_STRETCHES = 3
# In widths of the control's range: the shifts that find the direction, and those that are then tried along it.
_PROBE, _LENGTHS = 0.03, (0.03, 0.1, 0.3, 1.0)
_PROBING_PATHS, _TRYING_PATHS = 128, 64


def fresh_noise(evidence: Evidence, most: int, *keys: int) -> Noise:
    equation = evidence.model.equation
    paths = evidence.model.sizes.evaluation_batch(equation, most)
    return draw_noise(equation, paths, evidence.paths.noise.seed, BOUNDS, *keys, fixed_start=True)


def adjoint_along(evidence: Evidence, paths: Trajectory) -> Adjoint:
    return linearise(evidence.model, paths, None).weighted(likelihood_ratios(paths))


def residual_sums(adjoint: Adjoint, paths: Trajectory, *others: Tensor) -> list[Tensor]:
    """Each (batch,): the discounted sum of the residuals, signed so that more is better, and of any other terms."""
    terms = (paths.equation.control.sense * paths.unweighted_residuals(), *others)
    return [adjoint.carry_back(paths, term, 0 * paths.y)[0][:, 0] for term in terms]


def gains(evidence: Evidence, scheme: ControlScheme, paths: Trajectory, cost_share: float = 1.0) -> Tensor:
    """(batch,): the sum of the policy's residuals, less this share of what the paths' own controls have cost."""

    def cost(segment: Equation, point: Point) -> Tensor:
        assert point.control is not None
        controls = torch.stack([scheme.policy(segment, point), point.control])
        part = random_parts(segment, point.t, Source(0, point.t.device, point.t.dtype))
        own, taken = Hamiltonian(scheme, segment, Point(point.t, point.x), part.span, 0)(controls)
        return (own - taken)[:, None] * segment.dt

    # Beyond the boundary, a term need not be finite.
    on_each_step = torch.where(paths.reach() > 0, over_dates(paths.equation, cost, paths.points), 0)
    sums, costs = residual_sums(adjoint_along(evidence, paths), paths, on_each_step)
    # A control that does better than the policy counts in full.
    return sums - torch.where(costs > 0, cost_share * costs, costs)


def gain_of_a_shift(evidence: Evidence, scheme: ControlScheme) -> float:
    """A lower bound on the policy's loss: what an offset along the steepest ascent gains, less its 95% margin."""
    if evidence.model.equation.control.choices is not None:
        return 0.0
    direction, noise = _steepest_ascent(evidence, scheme), fresh_noise(evidence, _TRYING_PATHS, 2)
    offsets = direction.expand(len(noise.initial), -1, -1)
    own, *shifted = (_gains_with(evidence, scheme, noise, length * offsets) for length in (0.0, *_LENGTHS))
    more = torch.stack(shifted) - own
    sure = more.mean(1) - 2 * more.std(1) / len(own) ** 0.5
    return max(float(sure.nan_to_num(0.0, 0.0, 0.0).max()), 0.0)


def _steepest_ascent(evidence: Evidence, scheme: ControlScheme) -> Tensor:
    """(stretches, p), at most 1 in size: from a regression on random shifts, each taken both ways on the same noise."""
    noise = fresh_noise(evidence, _PROBING_PATHS, 1)
    source = Source(derive_seed(noise.seed, 3), noise.initial.device, noise.initial.dtype)
    offsets = source.normal(len(noise.initial), _STRETCHES, evidence.model.equation.control.dim)
    up, down = (_gains_with(evidence, scheme, noise, side * _PROBE * offsets) for side in (1, -1))
    slopes = torch.linalg.pinv(offsets.flatten(1)) @ (up - down).nan_to_num(0.0, 0.0, 0.0).to(offsets)
    return (slopes / slopes.abs().max()).nan_to_num(0.0).view(_STRETCHES, -1)


def _gains_with(evidence: Evidence, scheme: ControlScheme, noise: Noise, offsets: Tensor) -> Tensor:
    """The offsets, (batch, stretches, p), are in widths of the control's range."""
    equation, policy = evidence.model.equation, scheme.policy
    start, horizon = equation.grid.times[0], equation.grid.horizon

    def shifted(segment: Equation, point: Point) -> Tensor:
        stretch = (_STRETCHES * (point.t - start) / horizon).long().clamp(0, _STRETCHES - 1)
        offset = offsets.take_along_dim(stretch[:, None], 1)[:, 0] * policy.control_range.width
        return policy.working_box(Box.at(segment.problem, point)).nearest(policy(segment, point) + offset)

    return gains(evidence, scheme, scheme.trace(equation, scheme.roll_under(equation, noise, shifted)))
