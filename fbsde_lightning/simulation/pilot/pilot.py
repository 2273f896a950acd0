"""A small simulation before training, which sets every scale and the first guess of Y."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.errors import InputError
from ...core.statistics import spread
from ...equation.checks.dependence import Dependence, find_dependence
from ...equation.checks.signatures import check_shapes, check_signatures
from ...equation.dates.decisions import Decisions, find_decisions
from ...equation.equation import Equation
from ...equation.problem import Problem
from ...equation.scheme.refinement import Sample
from ...equation.scheme.step_fitting import StepFitter, with_plain_quadrature
from ..memory import check_memory, numbers_per_path
from ..noise_batch import PILOT, draw_noise
from .coupling import CONSISTENCY_PATHS, consistent_offsets, consistent_slopes, feedback_gains, girsanov_energy
from .scales import determined_slopes, jump_count, jumping_steps, move_scale
from .trial import trial_paths, whole_groups, with_spread_of_y

_MIN_PATHS, _MAX_PATHS = 32, 4096
_NUMBERS = 2**22
_ROWS, _PROBED_ROWS = 16384, 1024
# Each period between events is one more input of the networks. So many double the cost of the usual ones.
_MOST_PERIODS = 64


@dataclass
class Pilot:
    """What the pilot found. Its seed is fixed, so every rank and every run finds the same."""

    equation: Equation
    step_fitter: StepFitter
    dependence: Dependence
    decisions: Decisions
    period_ends: list[int]
    """The places, among the problem's events, of those that the networks are told of."""
    t: Tensor
    """(rows, 1): with `x`, a sample of the points that paths visit. In a mean field it holds whole groups."""
    x: Tensor
    sample: Sample
    """A few of those points."""
    mean_value: Tensor
    """(steps + 1, k): a guess at the mean of Y on each date."""
    value_scale: Tensor
    """(k,): how far Y strays, over paths and dates."""
    value_range: tuple[Tensor, Tensor]
    """(k,) each: the lowest and the highest Y that the paths suggest."""
    move_scale: Tensor
    """(d,): the standard deviation that the noise gives each component of X over the horizon."""
    jumping_steps: list[float]
    """For each source, the mean number of steps in which a path jumps."""
    jump_counts: list[float]
    """For each source, the mean number of jumps on a path."""
    slopes_known: Tensor
    """(d,): the components of ∇u that Z determines. They all are if the diffusion has full rank."""
    girsanov_energy: float
    """∫ |∂f/∂z|² dt at a typical Z: how far the driver moves the paths that decide the solution."""
    floor: float
    """0 if nothing that the paths pay is ever negative, and else minus infinity."""
    shares: Tensor | None
    """(steps, k): where Z steers X, how much of g's slope u keeps on each date."""
    feedback: float
    """How far what the paths pay moves, through X, for each unit by which Y is off."""
    carried_feedback: float
    """The same for a Y that is carried, and so does not answer the move of X that it causes."""


@torch.no_grad()
def run_pilot(problem: Problem) -> Pilot:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an instance of a Problem subclass, got {problem!r}")
    if "dt" not in vars(problem):
        raise InputError(f"{type(problem).__name__}.__init__ must call super().__init__(initial_state=...)")
    check_memory(problem, _MIN_PATHS)
    check_signatures(problem)
    equation = Equation(with_plain_quadrature(problem))
    check_shapes(equation)
    paths = max(_MIN_PATHS, min(_MAX_PATHS, _NUMBERS // (numbers_per_path(problem) + 8 * problem.time_steps)))
    paths, offsets = whole_groups(equation, paths), torch.zeros(problem.time_steps, problem.value_dim)
    equation, step_fitter = _fit_step(problem, equation, offsets)

    noise = draw_noise(equation, paths, PILOT)
    (x, counted, arrived), targets, reach = trial_paths(equation, noise, offsets)
    _require_finite(problem, "the simulated X", x)
    _require_finite(problem, "the terminal value", targets[-1].square())
    _require_finite(problem, "the integral of the driver", targets[0].square())
    chosen, few = _choose_rows(equation, reach), whole_groups(equation, _PROBED_ROWS)
    t_rows = equation.dates(paths)[:-1].flatten(0, 1)[chosen]
    dependence = find_dependence(
        equation, t_rows[:few], x[:-1].flatten(0, 1)[chosen[:few]], spread(targets.flatten(0, 1))
    )
    if dependence.forward_uses_y:
        few_paths = whole_groups(equation, min(paths, CONSISTENCY_PATHS))
        offsets = consistent_offsets(equation, draw_noise(equation, few_paths, PILOT))
        (x, counted, arrived), targets, _ = trial_paths(equation, noise, offsets)
    shares = consistent_slopes(equation, noise, offsets) if dependence.forward_uses_z else None
    if shares is not None:
        (x, counted, arrived), targets, _ = trial_paths(equation, noise, offsets, shares)
    if dependence.nonlinear:
        targets = with_spread_of_y(equation, x, targets)
    x_rows, mean_value = x[:-1].flatten(0, 1)[chosen], targets.mean(1)
    before_dates = torch.cat([noise.initial[None], arrived])
    decisions, value_scale = find_decisions(equation, before_dates, targets), spread(targets.flatten(0, 1))
    if decisions.present and equation.mean_field is not None:
        raise InputError(f"in a mean field, {equation.name}.event_value may pay, but not decide: keep it linear in y")
    if decisions.present and decisions.mixes and (widest := targets.flatten(0, 1).std(0).max()) > 0:
        # Decisions rest on small differences between the components, so all must be learned equally well.
        value_scale = widest.repeat(equation.value_dim)
    sample = Sample(t_rows[:few], x_rows[:few], targets[:-1].flatten(0, 1)[chosen[:few]])

    rows = whole_groups(equation, 8)
    y = mean_value[0].expand(len(x_rows[:rows]), -1)
    return Pilot(
        equation,
        step_fitter,
        dependence,
        decisions,
        _period_ends(equation, before_dates, targets),
        t_rows,
        x_rows,
        sample,
        mean_value,
        value_scale,
        (targets.amin((0, 1)), targets.amax((0, 1))),
        move_scale(equation, x, mean_value, counted),
        [jumping_steps(equation, kind.index, counted) for kind in equation.sources],
        [jump_count(equation, kind.index, counted) for kind in equation.sources],
        determined_slopes(equation.diffusion(t_rows[:rows], x_rows[:rows], y, equation.zero_z(y))),
        girsanov_energy(equation, sample, value_scale, dependence),
        _floor(equation, t_rows, x_rows, targets[-1]) if decisions.increasing else -math.inf,
        shares,
        *(feedback_gains(equation, offsets, value_scale) if dependence.forward_uses_y else (0.0, 0.0)),
    )


def _choose_rows(equation: Equation, reach: Tensor) -> Tensor:
    """Random rows of the paths, among those still in the domain."""
    size = whole_groups(equation, 1)
    groups = torch.randperm(reach.numel() // size, generator=torch.Generator().manual_seed(0))
    rows = (groups[:, None] * size + torch.arange(size)).flatten()
    return rows[reach.flatten()[rows] > 0.1][: whole_groups(equation, _ROWS)]


def _fit_step(problem: Problem, equation: Equation, offsets: Tensor) -> tuple[Equation, StepFitter]:
    """First on the states after one step, since a stiff drift would make whole paths overflow, and then on paths."""
    paths = whole_groups(equation, min(128, max(_MIN_PATHS, _NUMBERS // 8 // numbers_per_path(problem))))
    for dates in (2, equation.steps):
        x = trial_paths(equation, draw_noise(equation, paths, PILOT), offsets).states.x[:-1][:dates].flatten(0, 1)
        t = equation.dates(paths)[:-1][:dates].flatten(0, 1)
        given = equation.given(t, x, equation.terminal(x), equation.zero_z(x))
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
        step_fitter = StepFitter(problem, given.rows(order), x[order])
        equation = Equation(problem, fit_step=step_fitter)
    return equation, step_fitter


def _period_ends(equation: Equation, x: Tensor, values: Tensor) -> list[int]:
    """The events between 0 and maturity. Where those are too many, the ones that change Y, and else none."""
    events = equation.problem.declarations.events
    dates = {equation.grid.index(time): place for place, time in enumerate(events.times if events else ())}
    inner = [date for date in dates if 0 < date < equation.steps]

    def changes_y(date: int) -> bool:
        t, y = equation.calendar.event_time(date, x.shape[1]), values[date]
        return not torch.equal(equation.problem.event_value(t, x[date].clone(), y.clone()), y)

    if len(inner) > _MOST_PERIODS:
        inner = list(filter(changes_y, inner))
    return [dates[date] for date in inner] if len(inner) <= _MOST_PERIODS else []


def _floor(equation: Equation, t: Tensor, x: Tensor, terminal: Tensor) -> float:
    calendar = equation.calendar
    if not calendar.has_exercise:
        return -math.inf
    paid = [terminal, equation.driver(t, x, 0 * t, equation.zero_z(x), equation.zero_jump_term(x))]
    if calendar.has_domain:
        paid.append(equation.problem.exit_value(t, x))
    for date in calendar.event_dates:
        paid.append(equation.problem.event_value(calendar.event_time(date, len(x)), x.clone(), 0 * t))
    return 0.0 if all((amount >= 0).all() for amount in paid) else -math.inf


def _require_finite(problem: Problem, what: str, values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError(
            f"{what} of {type(problem).__name__} overflows or is NaN on trial paths; "
            "check the size of its parameters, or take more time_steps"
        )
