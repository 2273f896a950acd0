"""A small simulation before training, which sets every scale and the first guess of Y."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.errors import InputError
from ...core.statistics import spread
from ...equation.checks.controlled import refusal, require_some_control
from ...equation.checks.dependence import Dependence, observed_dependence, traced_dependence
from ...equation.checks.probe import Probe
from ...equation.checks.signatures import check_shapes, check_signatures
from ...equation.coefficients import Point
from ...equation.dates.event import Decisions
from ...equation.dates.exercise import Exercise
from ...equation.dates.scheduled import ScheduledEvent
from ...equation.equation import Equation
from ...equation.problem import Problem
from ...equation.scheme.step_fitting import StepFitter, with_plain_quadrature
from ..exploration import ControlRange
from ..memory import check_memory, numbers_per_path
from ..noise_batch import PILOT, Noise, draw_noise
from ..rollout import Policy, States
from .control_range import find_control_range, lies_beyond_a_valley, trial_policy
from .coupling import (
    CONSISTENCY_PATHS,
    consistent_offsets,
    consistent_slopes,
    feedback_gains,
    girsanov_energy,
    steered_components,
)
from .scales import determined_slopes, jump_count, jumping_steps, noise_sizes
from .trial import trial_paths, whole_groups, with_spread_of_y

# Scales need to be right to some percent, and the pilot should take well under a second.
_MIN_PATHS, _MAX_PATHS = 32, 4096
_NUMBERS = 2**22
_ROWS, _PROBED_ROWS = 16384, 1024


@dataclass
class Structure:
    """What the pilot found out about the equation itself. The estimate relies on this, and on nothing else of it."""

    equation: Equation
    """On the CPU, and on the problem's own grid."""
    sample: Point
    """A few of the points that paths visit, with a plausible Y on each. The terms can be tried on them."""
    dependence: Dependence
    decisions: Decisions
    """That there are some is traced. Their shape is as the pilot saw it, and unknown if it saw none."""
    observed_decisions: Decisions
    jump_counts: list[float]
    """For each source, the mean number of jumps on a path."""
    slopes_known: Tensor
    """(d,): the components of ∇u that Z determines. They all are if the diffusion has full rank."""
    steered_without_noise: Tensor
    """(d,): the components of X that Y or Z moves, and no noise. The paths may not spread along them at all."""
    floor: float
    """0 if nothing that the paths pay is ever negative, and else minus infinity."""


@dataclass
class Pilot(Structure):
    """With the scales that the networks are built on. Its seed is fixed, so every rank and every run finds the same."""

    step_fitter: StepFitter
    observed: Dependence
    """What showed on the pilot's paths. Checkpoints rely on the networks being laid out for this alone."""
    period_ends: list[int]
    """The places, among the problem's events, of those that the networks are told of."""
    t: Tensor
    """(rows, 1): with `x`, a larger sample of the points that paths visit. In a mean field it holds whole groups."""
    x: Tensor
    mean_value: Tensor
    """(steps + 1, k): a guess at the mean of Y on each date."""
    value_scale: Tensor
    """(k,): how far Y strays, over paths and dates."""
    value_range: tuple[Tensor, Tensor]
    """(k,) each: the lowest and the highest Y that the paths suggest."""
    move_scale: Tensor
    """(d,): the standard deviation that the noise gives each component of X over the horizon, or else 1."""
    jumping_steps: list[float]
    """For each source, the mean number of steps in which a path jumps."""
    girsanov_energy: float
    """∫ |∂f/∂z|² dt at a typical Z: how far the driver moves the paths that decide the solution."""
    shares: Tensor | None
    """(steps, k): where Z steers X, how much of g's slope u keeps on each date."""
    feedback: float
    """How far what the paths pay moves, through X, for each unit by which Y is off."""
    carried_feedback: float
    """The same for a Y that is carried, and so does not answer the move of X that it causes."""
    control_range: ControlRange | None
    beyond_a_valley: bool
    """Whether the best constant control passes a local optimum, which training must not slide back to."""


def check_problem(problem: Problem) -> None:
    """All that can be refused without calling a method."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an instance of a Problem subclass, got {problem!r}")
    if "dt" not in vars(problem):
        raise InputError(f"{type(problem).__name__}.__init__ must call super().__init__(initial_state=...)")
    check_memory(problem, _MIN_PATHS)
    check_signatures(problem)


_known: ContextVar[list[tuple[Problem, Pilot]] | None] = ContextVar("known pilots", default=None)


@contextmanager
def one_pilot() -> Iterator[None]:
    """While a solver is chosen and built, no problem changes, and so each needs its pilot only once."""
    token = _known.set([])
    try:
        yield
    finally:
        _known.reset(token)


def run_pilot(problem: Problem) -> Pilot:
    known = [] if (shared := _known.get()) is None else shared
    if not any(seen is problem for seen, _ in known):
        known.append((problem, _simulated(problem)))
    return next(pilot for seen, pilot in known if seen is problem)


@torch.no_grad()
def _simulated(problem: Problem) -> Pilot:
    check_problem(problem)
    equation = Equation(with_plain_quadrature(problem))
    check_shapes(equation)
    paths = max(_MIN_PATHS, min(_MAX_PATHS, _NUMBERS // (numbers_per_path(problem) + 8 * problem.time_steps)))
    paths, offsets = whole_groups(equation, paths), torch.zeros(problem.time_steps, problem.value_dim)
    equation, step_fitter = _fit_step(problem, equation, offsets)
    control_range = find_control_range(equation) if equation.is_controlled else None
    if control_range is not None:
        equation, step_fitter = _fit_step(problem, equation, offsets, control_range)

    noise = draw_noise(equation, paths, PILOT)
    states, targets, reach = trial_paths(equation, noise, offsets, policy=_tried(equation, control_range, noise))
    x, counted, arrived, control = states
    _require_finite(problem, "the simulated X", x)
    _require_finite(problem, "the terminal value", targets[-1].square())
    _require_finite(problem, "the integral of the driver", targets[0].square())
    chosen, few = _choose_rows(equation, reach), whole_groups(equation, _PROBED_ROWS)
    t_rows = equation.dates(paths)[:-1].flatten(0, 1)[chosen]
    controls = None if control is None else control.flatten(0, 1)[chosen[:few]]
    x_rows, y_rows = (field[:-1].flatten(0, 1)[chosen[:few]] for field in (x, targets))
    probe = Probe(equation, Point(t_rows[:few], x_rows, y_rows, control=controls))
    observed = observed_dependence(probe, spread(targets.flatten(0, 1)))
    dependence = observed.joined(traced_dependence(probe))
    if equation.is_controlled:
        _check_control(probe, dependence)
    if dependence.forward_uses_y:
        few_paths = whole_groups(equation, min(paths, CONSISTENCY_PATHS))
        offsets = consistent_offsets(equation, draw_noise(equation, few_paths, PILOT))
        (x, counted, arrived, _), targets, _ = trial_paths(equation, noise, offsets)
    shares = consistent_slopes(equation, noise, offsets) if observed.forward_uses_z else None
    if shares is not None:
        (x, counted, arrived, _), targets, _ = trial_paths(equation, noise, offsets, shares)
    if dependence.nonlinear and not equation.is_controlled:
        targets = with_spread_of_y(equation, x, targets)
    x_rows, mean_value = x[:-1].flatten(0, 1)[chosen], targets.mean(1)
    before_dates = torch.cat([noise.initial[None], arrived])
    decisions, value_scale = equation.calendar.decisions(before_dates, targets), spread(targets.flatten(0, 1))
    if decisions.present and equation.mean_field is not None:
        raise InputError(f"in a mean field, {equation.name}.event_value may pay, but not decide: keep it linear in y")
    if decisions.present and decisions.mixes and (widest := targets.flatten(0, 1).std(0).max()) > 0:
        # Decisions rest on small differences between the components, so all must be learned equally well.
        value_scale = widest.repeat(equation.value_dim)
    sample = Point(t_rows[:few], x_rows[:few], targets[:-1].flatten(0, 1)[chosen[:few]], control=controls)

    rows = whole_groups(equation, 8)
    y = mean_value[0].expand(len(x_rows[:rows]), -1)
    scheduled = equation.calendar.find(ScheduledEvent)
    feedbacks = feedback_gains(equation, offsets, value_scale) if dependence.forward_uses_y else (0.0, 0.0)
    noise_size = noise_sizes(equation, States(x, counted, arrived, control), mean_value)
    steered = dependence.coupled and steered_components(Probe(equation, sample), value_scale)
    return Pilot(
        equation=equation,
        sample=sample,
        dependence=dependence,
        decisions=with_traced(decisions, probe),
        observed_decisions=decisions,
        jump_counts=[jump_count(equation, kind.index, counted) for kind in equation.sources],
        slopes_known=determined_slopes(equation.diffusion(Point(t_rows[:rows], x_rows[:rows], y))),
        steered_without_noise=(noise_size == 0) & steered,
        floor=_floor(equation, Point(t_rows, x_rows), targets[-1]) if decisions.increasing else -math.inf,
        step_fitter=step_fitter,
        observed=observed,
        period_ends=scheduled.period_ends(before_dates, targets) if scheduled else [],
        t=t_rows,
        x=x_rows,
        mean_value=mean_value,
        value_scale=value_scale,
        value_range=(targets.amin((0, 1)), targets.amax((0, 1))),
        move_scale=torch.where(noise_size > 0, noise_size, 1.0),
        jumping_steps=[jumping_steps(equation, kind.index, counted) for kind in equation.sources],
        girsanov_energy=girsanov_energy(equation, sample, value_scale, dependence),
        shares=shares,
        feedback=feedbacks[0],
        carried_feedback=feedbacks[1],
        control_range=control_range,
        beyond_a_valley=control_range is not None and lies_beyond_a_valley(equation, control_range),
    )


def _tried(equation: Equation, control_range: ControlRange | None, noise: Noise) -> Policy | None:
    return None if control_range is None else trial_policy(equation, control_range, noise)


def _check_control(probe: Probe, dependence: Dependence) -> None:
    equation = probe.equation
    require_some_control(equation, probe.point)
    if dependence.coupled:
        raise refusal(equation.problem, "a drift or a diffusion that reads y or z")
    if not equation.calendar.is_affine(probe.point):
        raise refusal(equation.problem, "an event that decides: keep event_value linear in y")


def with_traced(decisions: Decisions, probe: Probe) -> Decisions:
    if decisions.present or probe.equation.calendar.is_affine(probe.point):
        return decisions
    return decisions._replace(convex=False, concave=False)


def _choose_rows(equation: Equation, reach: Tensor) -> Tensor:
    """Random rows of the paths, among those still in the domain."""
    size = whole_groups(equation, 1)
    groups = torch.randperm(reach.numel() // size, generator=torch.Generator().manual_seed(0))
    rows = (groups[:, None] * size + torch.arange(size)).flatten()
    return rows[reach.flatten()[rows] > 0.1][: whole_groups(equation, _ROWS)]


def _fit_step(
    problem: Problem, equation: Equation, offsets: Tensor, control_range: ControlRange | None = None
) -> tuple[Equation, StepFitter]:
    """First on the states after one step, since a stiff drift would make whole paths overflow, and then on paths."""
    paths = whole_groups(equation, min(128, max(_MIN_PATHS, _NUMBERS // 8 // numbers_per_path(problem))))
    for dates in (2, equation.steps):
        noise = draw_noise(equation, paths, PILOT)
        states = trial_paths(equation, noise, offsets, policy=_tried(equation, control_range, noise)).states
        x = states.x[:-1][:dates].flatten(0, 1)
        t = equation.dates(paths)[:-1][:dates].flatten(0, 1)
        point = equation.completed("drift", Point(t, x, equation.terminal(x), equation.zero_z(x)))
        point = equation.completed("diffusion", point)
        point = point if states.control is None else point._replace(control=states.control[:dates].flatten(0, 1))
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
        step_fitter = StepFitter(problem, point.rows(order))
        equation = Equation(problem, fit_step=step_fitter)
    return equation, step_fitter


def _floor(equation: Equation, point: Point, terminal: Tensor) -> float:
    """If nothing is ever paid below zero, a network that dips below zero must not make a worthless right look good."""
    if not equation.calendar.find(Exercise):
        return -math.inf
    cash_flows = [terminal, equation.driver(point._replace(y=0 * point.t))]
    for event in equation.calendar.events:
        cash_flows += event.cash_flows(point)
    return 0.0 if all((amount >= 0).all() for amount in cash_flows) else -math.inf


def _require_finite(problem: Problem, what: str, values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError(
            f"{what} of {type(problem).__name__} overflows or is NaN on trial paths; "
            "check the size of its parameters, or take more time_steps"
        )
