"""How much a learned policy may lose against the best one.

For any policy, the value is u(0, X0) plus the mean of what u's residuals add up to along its paths. So the loss is

    the Hamiltonian's gap along the best policy's paths  +  the change in the residuals' mean between the two laws.

The gap is measured along the learned policy's paths, and multiplied. By the Cauchy-Schwarz inequality, the change is at
most the residuals' spread times the distance between the laws, which is taken to be a third of a standard deviation.

The spread says nothing of a direction that the control can move X in and no noise does. So offsets are also added to
the policy's controls, and what the best of them gains takes the gap's place if it is larger.

All this holds if the best policy's paths lie near the learned one's. Exploring paths check it: on none may the
residuals add up to much, beside what its detour has cost. Some detours are drawn, and a search finds the others.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.errors import InputError
from ...core.machine import release_freed_memory
from ...equation.checks.controlled import require_some_control
from ...equation.coefficients import Point
from ...equation.control import Box
from ...equation.equation import Equation
from ...model.control_scheme import ControlScheme, random_parts
from ...model.hamiltonian import Hamiltonian
from ...model.pde_residual import works_in_float64
from ...model.trajectory import Trajectory
from ...networks.perceptron import Perceptron
from ...noise.source import Source, derive_seed
from ...simulation.exploration import Detours
from ...simulation.pilot.control_search import SEARCHED_PATHS, best_detours
from ...simulation.rollout import on_steps, over_dates
from ..correction.adjoint import Adjoint
from .finding import Evidence, Finding
from .policy_trials import adjoint_along, fresh_noise, gain_of_a_shift, gains, residual_sums

# A policy that is wrong also goes to other places than the best, where its gap may be larger.
_GAP_MULTIPLE = 3.0
_DISTANCE = 1 / 3
# Paths that are this bold have controls within some percent of the range of the policy's.
_NEARBY = 0.03
# A detour is not tuned, so a better one to the same place may cost only this share as much.
_LEAST_COST = 0.25
# The share of paths, from the top, that a better region must show on. A single path may be an outlier of u's error.
_TOP_OF_THE_DRAWN, _TOP_OF_THE_SEARCHED = 0.02, 0.25
_DRAWN_PATHS = 1024
# The gap of a control that switches lies on few points. Among choices there is no ascent, so a point is cheap.
_POINTS, _POINTS_AMONG_CHOICES, _FEWEST_POINTS = 2048, 16384, 256
# Where the gap's margin is over this share of the bound, it is measured again on so many times the points.
_MARGIN_SHARE, _MORE_POINTS = 0.2, 4
# Of the time. More at the edge of the working box is no longer the doing of a few far paths.
_AT_THE_EDGE = 0.01


class Shortfall(NamedTuple):
    """The parts of the bound on a policy's loss. Each is a positive number in the units of Y."""

    gap: float
    gap_margin: float
    gain: float
    """Of the best shift of the policy that was found."""
    spread: float
    far: float

    @property
    def bound(self) -> float:
        return _GAP_MULTIPLE * max(self.gap + self.gap_margin, self.gain) + _DISTANCE * self.spread + self.far


def shortfall_of_the_policy(evidence: Evidence) -> Finding:
    if (scheme := evidence.model.controlled) is None:
        return Finding()
    paths, adjoint = evidence.paths, adjoint_along(evidence, evidence.paths)
    own, weights = residual_sums(adjoint, paths)[0], _weights(adjoint, paths)
    if (fault := _ill_posed(paths, weights)) is not None:
        return Finding([fault], fatal=True)
    nearby_paths = _with_drawn_detours(evidence, scheme, _NEARBY)
    nearby = residual_sums(adjoint_along(evidence, nearby_paths), nearby_paths)[0]
    drawn = gains(evidence, scheme, _with_drawn_detours(evidence, scheme, 1.0), _LEAST_COST)
    searched = gains(evidence, scheme, _with_the_best_detours(evidence, scheme), _LEAST_COST)
    highest = max(_best(drawn, _TOP_OF_THE_DRAWN), _best(searched, _TOP_OF_THE_SEARCHED))
    far = max(highest - _best(nearby, _TOP_OF_THE_DRAWN), 0.0)
    gain, spread = gain_of_a_shift(evidence, scheme), max(_spread(own), _spread(nearby))
    found = Shortfall(*_gap(evidence, scheme, weights), gain, spread, far)
    if _GAP_MULTIPLE * found.gap_margin > _MARGIN_SHARE * found.bound:
        found = Shortfall(*_gap(evidence, scheme, weights, _MORE_POINTS), gain, spread, far)
    # In high dimension the search for the gap takes far more memory than the estimate's threads will.
    release_freed_memory()
    warnings = []
    if _time_at_the_edge(scheme, paths, weights) > _AT_THE_EDGE:
        warnings.append("the control keeps growing, so the problem may be unbounded: give it bounds, or a cost")
    sense = paths.equation.control.sense
    return Finding(warnings, part="training", error=found.bound, side=sense, shift=sense * max(found.gap, gain))


def _ill_posed(paths: Trajectory, weights: Tensor) -> str | None:
    if paths.settlement is not None and (paths.settlement.slope < 0).any():
        return "event_value falls as y rises, so the best control after the event is not the best before it"
    try:
        require_some_control(paths.equation, on_steps(paths.points, slice(None)).rows(weights.flatten() > 0))
    except InputError as error:
        return str(error)
    return None


def _weights(adjoint: Adjoint, paths: Trajectory) -> Tensor:
    """(steps, batch): what a unit of the driver on each step adds to Y0."""
    factor = adjoint.factor[..., 0, 0]
    carried = factor if paths.settlement is None else factor * paths.settlement.slope[..., 0, 0]
    before = torch.cat([torch.ones_like(factor[:1]), carried[:-1].cumprod(0)])
    return (before * paths.equation.times.diff()[:, None]).abs().nan_to_num(0.0, 0.0)


def _gap(evidence: Evidence, scheme: ControlScheme, weights: Tensor, effort: int = 1) -> tuple[float, float]:
    """∫ E (the best Hamiltonian - the policy's) dt with its margin, from points drawn by their weights."""
    paths, model = evidence.paths, evidence.model
    source = Source(paths.noise.seed, weights.device, weights.dtype)
    # Rounding would pass for a gap, since a search keeps whatever is highest.
    precise = copy.copy(scheme)
    precise.in_float64 = isinstance(scheme.value.network, Perceptron) and works_in_float64(model.structure)
    most = _POINTS if paths.equation.control.choices is None else _POINTS_AMONG_CHOICES
    wanted = effort * max(most // max(paths.equation.dim // 4, 1), _FEWEST_POINTS)
    gap = variance = 0.0
    for steps, segment in paths.equation.segments:
        if not (total := weights[steps].sum()) > 0:
            continue
        count = max(int(wanted * total / weights.sum()), 16)
        chosen = torch.multinomial(weights[steps].flatten(), count, replacement=True, generator=source.generator)
        dates, x = (field[steps].flatten(0, 1)[chosen] for field in (paths.t, paths.x))
        part = random_parts(segment, dates, source)
        gaps = Hamiltonian(precise, segment, Point(part.start, x), part.span, source.seed).gap().nan_to_num(torch.inf)
        gaps = gaps * part.weight[:, 0] * total / weights.shape[1]
        gap, variance = gap + float(gaps.mean()), variance + float(gaps.var()) / count
    return gap, 2 * variance**0.5


def _with_drawn_detours(evidence: Evidence, scheme: ControlScheme, boldness: float) -> Trajectory:
    equation, noise = evidence.model.equation, fresh_noise(evidence, _DRAWN_PATHS)
    each = torch.full_like(noise.initial[:, :1], boldness)
    source = Source(derive_seed(noise.seed, 3), each.device, each.dtype)
    detours = Detours.drawn(equation, scheme.policy.control_range, source, each)
    return scheme.trace(equation, scheme.explore(equation, noise, detours))


def _with_the_best_detours(evidence: Evidence, scheme: ControlScheme) -> Trajectory:
    equation, noise = evidence.model.equation, fresh_noise(evidence, SEARCHED_PATHS)
    detours = best_detours(equation, noise, scheme.policy, scheme.policy.control_range)
    return scheme.trace(equation, scheme.explore(equation, noise, detours))


def _spread(sums: Tensor) -> float:
    """A detour may lead to a state where a term is not finite. On the policy's own paths, the value shows that."""
    sums = sums[sums.isfinite()]
    return (math.pi / 2) ** 0.5 * float((sums - sums.mean()).abs().mean().nan_to_num(torch.inf))


def _best(sums: Tensor, share: float) -> float:
    sums = sums.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return float(sums.topk(max(int(share * len(sums)), 1)).values[-1])


def _time_at_the_edge(scheme: ControlScheme, paths: Trajectory, weights: Tensor) -> float:
    """Of the working box, on a side where the problem has no bound."""

    def at_the_edge(segment: Equation, point: Point) -> Tensor:
        assert point.control is not None
        box = Box.at(segment.problem, point)
        working = scheme.policy.working_box(box)
        below = box.low.isinf() & (point.control <= working.low)
        above = box.high.isinf() & (point.control >= working.high)
        return (below | above).any(1)

    return float((over_dates(paths.equation, at_the_edge, paths.points) * weights).sum() / weights.sum())
