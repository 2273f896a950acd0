"""The default step: the jumps in turn, and then the drift and the diffusion from where they land.

In that order an absorbed state stays absorbed, and a state that only jumps keeps to its values. Between jumps X
follows the flow: the drift, less the compensators of the sources that have one. A component whose flow changes fast
with its own value is integrated exponentially, with each jump at its own time. That is exact for an Ornstein-Uhlenbeck
process with jumps.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...core.columns import matrix_times_vector
from ...noise.jumps import JumpStep, map_jumps
from ..coefficients import Point, call
from .jump_source import JumpSource, Rules, sources_of

if TYPE_CHECKING:
    from ..problem import Problem


class FittedStep(NamedTuple):
    """What the pilot has found out for the default step and the default compensator."""

    rules: tuple[Rules, ...] = ()
    rates: Tensor | None = None
    """(d,): ∂flow/∂x of each fast component, and 0 for the others. None if there is none."""
    varying: tuple[tuple[int, float], ...] = ()
    """The fast components whose rate depends on the state, each with a width for its difference quotient."""
    resolution: Tensor | None = None
    """(d,): a flow under this share of the jumps' activity is within the compensator's own error, and counts as zero.

    A component on a lattice, whose drift is there to undo the compensator, then stays on it. Zero for all others.
    """
    additive: bool = False
    """Whether no jump depends on the state, so that their order does not matter."""
    noise_rates: Tensor | None = None
    """(m,): the rate of the components that each Brownian motion moves. None if it moves no fast one."""


class TimedJumps(JumpStep):
    """A step's jumps with their `arrivals` (n, event slots), as shares of the step."""

    arrivals: Tensor


def timed(jumps: JumpStep, arrivals: Tensor) -> TimedJumps:
    step = TimedJumps(*jumps)
    step.arrivals = arrivals
    return step


def diffuse(diffusion: Tensor, brownian: Tensor) -> Tensor:
    """sigma dW, (n, d), for a diagonal or a full sigma."""
    if diffusion.ndim == 2:
        return diffusion * brownian
    if diffusion.stride(0) == 0:
        # One matrix, expanded over the rows.
        return brownian @ diffusion[0].T
    return matrix_times_vector(diffusion, brownian)


def z_from_gradient(diffusion: Tensor, gradient: Tensor) -> Tensor:
    """Z = sigmaᵀ ∇u, (n, k, m), from the gradient (n, k, d)."""
    return gradient * diffusion.unsqueeze(1) if diffusion.ndim == 2 else gradient @ diffusion


def mean_growth(exponent: Tensor) -> Tensor:
    """The mean of exp(exponent * s) over s from 0 to 1."""
    safe = torch.where(exponent.abs() < 1e-6, 1e-6, exponent.clamp(max=2))
    return safe.expm1() / safe


def flow(problem: "Problem", point: Point) -> Tensor:
    """dX / dt between jumps, without the diffusion: (n, d)."""
    speed = call(problem, "drift", point)
    compensated = [source for source in sources_of(problem) if source.law.compensated]
    for source in compensated:
        speed = speed - source.compensator(point)
    if (resolution := problem.fitted_step.resolution) is None:
        return speed
    unresolved = speed.abs() <= resolution * sum(source.activity(point) for source in compensated)
    # The slopes stay, since the flow may be zero here and not beside.
    return torch.where(unresolved, speed - speed.detach(), speed)


def flow_rates(problem: "Problem", point: Point, speed: Tensor | None = None) -> Tensor:
    """∂flow/∂x on the diagonal, (n, d) or (d,), for a problem that has fast components."""
    fitted: FittedStep = problem.fitted_step
    assert fitted.rates is not None
    rates = fitted.rates
    if fitted.varying:
        speed, rates = flow(problem, point) if speed is None else speed, rates.repeat(len(point.x), 1)
        for index, width in fitted.varying:
            moved = point.x.clone()
            moved[:, index] += width
            rates[:, index] = (flow(problem, point.at(moved))[:, index] - speed[:, index]).detach() / width
    return rates


def default_step(problem: "Problem", point: Point, brownian: Tensor, jumps: Sequence[JumpStep]) -> Tensor:
    dt, fitted = problem.dt, problem.fitted_step
    # Jumps that do not depend on the state, under a linear pull, can simply be added at the end as they have faded.
    superposed = fitted.additive and fitted.rates is not None and not fitted.varying
    start, left = (point.x, dt) if superposed else _through_jumps(problem, point, jumps)
    jumped = point.at(start)
    speed = flow(problem, jumped)
    noise = diffuse(call(problem, "diffusion", jumped), brownian)
    if fitted.rates is None:
        return start + speed * dt + noise
    rates = flow_rates(problem, jumped, speed)
    landed = start + speed * (left * mean_growth(rates * left)) + noise * mean_growth(2 * dt * rates).sqrt()
    for source, step in zip(sources_of(problem), jumps, strict=False) if superposed else ():
        landed = landed + _faded(source, point, step, rates * dt)
    return landed


def _faded(source: JumpSource, point: Point, jumps: JumpStep, exponent: Tensor) -> Tensor:
    """The moves that the step's jumps cause from x, each times exp(exponent * the share of the step after it)."""
    x = point.x
    left = (
        1 - jumps.arrivals
        if isinstance(jumps, TimedJumps)
        else x.new_full((len(x), source.jump_slots(jumps.weights.shape[1])), 0.5)
    )
    if not source.itemised:
        return (source.after(point, jumps) - x) * (exponent * left).exp()

    def kept(rows: Tensor, slots: Tensor) -> Tensor:
        return ((exponent if exponent.ndim == 1 else exponent[rows]) * left[rows, slots, None]).exp()

    return source.summed(point, *source.one_by_one(jumps), kept)


def compensated_move(source: JumpSource, point: Point, jumps: JumpStep) -> Tensor:
    """A vector of mean zero, (n, d): what is left at the step's end of the moves that its jumps cause from x."""
    problem, x = source.problem, point.x
    if not isinstance(jumps, TimedJumps):
        return (source.after(point, jumps) - x).sub(source.compensator(point), alpha=problem.dt)
    exponent = flow_rates(problem, point).clamp(max=0) * problem.dt
    return _faded(source, point, jumps, exponent) - source.compensator(point) * (problem.dt * mean_growth(exponent))


def _through_jumps(problem: "Problem", point: Point, jumps: Sequence[JumpStep]) -> tuple[Tensor, Tensor | float]:
    """The state just after the step's last jump, and the time that is then left."""
    fitted, pairs = problem.fitted_step, list(zip(sources_of(problem), jumps, strict=False))
    x = point.x
    in_order = fitted.rates is not None or (not fitted.additive and any(s.itemised for s, _ in pairs))
    if not pairs or not in_order:
        for source, step in pairs:
            x = source.after(point.at(x), step)
        return x, problem.dt
    if x.device.type != "cpu" or not all(source.law.counted for source, _ in pairs):
        return _in_turn(problem, point, pairs, slice(None))
    rows = torch.cat([step.count for _, step in pairs], 1).any(1).nonzero()[:, 0]
    if not len(rows):
        return x, problem.dt
    landed, left = _in_turn(problem, point.rows(rows), pairs, rows)
    return x.index_copy(0, rows, landed), torch.full_like(point.t, problem.dt).index_copy(0, rows, left)


def _in_turn(
    problem: "Problem", point: Point, pairs: list[tuple[JumpSource, JumpStep]], rows: Tensor | slice
) -> tuple[Tensor, Tensor]:
    """Each round takes every row to its next jump. All those of a source that is not itemised count as one."""
    x, listed = point.x, []
    arrivals: list[Tensor] = []
    for source, whole in pairs:
        step = map_jumps(lambda field: field[rows], whole)
        marks, weights = (
            source.one_by_one(step) if source.itemised else (step.marks, step.count + (not source.law.counted))
        )
        shares = whole.arrivals[rows] if isinstance(whole, TimedJumps) else 0.5
        listed.append((source, step, marks, weights, sum(taken.shape[1] for taken in arrivals)))
        arrivals.append(torch.where(weights > 0, shares, torch.inf).to(x.dtype))
    times, order = torch.cat(arrivals, 1).sort(dim=1, stable=True)
    rounds = int(times.isfinite().sum(1).max()) if x.device.type == "cpu" else times.shape[1]
    now, every = torch.zeros_like(point.t), torch.arange(len(x), device=x.device)
    for time, place in zip(times.T[:rounds, :, None], order.T[:rounds], strict=True):
        happens = time.isfinite()
        if problem.fitted_step.rates is not None:
            span, speed = torch.where(happens, time * problem.dt - now, 0), flow(problem, point.at(x))
            x, now = x + speed * span * mean_growth(flow_rates(problem, point.at(x), speed) * span), now + span
        for source, step, marks, weights, first in listed:
            slot = (place - first).clamp(0, weights.shape[1] - 1)
            if source.itemised:
                landed = torch.addcmul(x, source.jump(point.at(x), marks[every, slot]), weights[every, slot, None])
            else:
                landed = source.after(point.at(x), step)
            x = torch.where(happens & (slot == place - first)[:, None], landed, x)
    return x, problem.dt - now
