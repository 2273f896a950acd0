"""A small simulation before training, which sets every scale and the first guess of Y."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..core.derivatives import slopes
from ..core.errors import InputError
from ..core.statistics import spread
from ..equation.boundary import Passage
from ..equation.calibration import Calibration, uncalibrated
from ..equation.contract import check_shapes, check_signatures
from ..equation.decisions import Decisions, find_decisions
from ..equation.dependence import Dependence, find_dependence
from ..equation.equation import Equation
from ..equation.problem import Problem
from ..equation.refinement import Sample
from ..equation.stepping import diffuse, z_from_gradient
from ..noise.source import Source
from .batches import PILOT, Noise, StepNoise, draw_noise
from .memory import check_memory, numbers_per_path
from .rollout import Control, States, over_dates, roll_forward

_MIN_PATHS, _MAX_PATHS = 32, 4096
_NUMBERS = 2**22
_ROWS, _PROBED_ROWS = 16384, 1024
_CONSISTENCY_PATHS, _CONSISTENCY_ROUNDS = 256, 12
# Each period between events is one more input of the networks. So many double the cost of the usual ones.
_MOST_PERIODS = 64


@dataclass
class Pilot:
    """What the pilot found. Its seed is fixed, so every rank and every run finds the same."""

    equation: Equation
    calibration: Calibration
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
    equation = Equation(uncalibrated(problem))
    check_shapes(equation)
    paths = max(_MIN_PATHS, min(_MAX_PATHS, _NUMBERS // (numbers_per_path(problem) + 8 * problem.time_steps)))
    paths, offsets = _whole_groups(equation, paths), torch.zeros(problem.time_steps, problem.value_dim)
    equation, calibration = _calibrate(problem, equation, offsets)

    noise = draw_noise(equation, paths, PILOT)
    (x, counted, arrived), targets, reach = _trial(equation, noise, offsets)
    _require_finite(problem, "the simulated X", x)
    _require_finite(problem, "the terminal value", targets[-1].square())
    _require_finite(problem, "the integral of the driver", targets[0].square())
    chosen, few = _choose_rows(equation, reach), _whole_groups(equation, _PROBED_ROWS)
    t_rows = equation.dates(paths)[:-1].flatten(0, 1)[chosen]
    dependence = find_dependence(
        equation, t_rows[:few], x[:-1].flatten(0, 1)[chosen[:few]], spread(targets.flatten(0, 1))
    )
    if dependence.forward_uses_y:
        trial_paths = _whole_groups(equation, min(paths, _CONSISTENCY_PATHS))
        offsets = _consistent_offsets(equation, draw_noise(equation, trial_paths, PILOT))
        (x, counted, arrived), targets, _ = _trial(equation, noise, offsets)
    shares = _consistent_slopes(equation, noise, offsets) if dependence.forward_uses_z else None
    if shares is not None:
        (x, counted, arrived), targets, _ = _trial(equation, noise, offsets, shares)
    if dependence.nonlinear:
        targets = _with_spread_of_y(equation, x, targets)
    x_rows, mean_value = x[:-1].flatten(0, 1)[chosen], targets.mean(1)
    before_dates = torch.cat([noise.initial[None], arrived])
    decisions, value_scale = find_decisions(equation, before_dates, targets), spread(targets.flatten(0, 1))
    if decisions.present and equation.mean_field is not None:
        raise InputError(f"in a mean field, {equation.name}.event_value may pay, but not decide: keep it linear in y")
    if decisions.present and decisions.mixes and (widest := targets.flatten(0, 1).std(0).max()) > 0:
        # Decisions rest on small differences between the components, so all must be learned equally well.
        value_scale = widest.repeat(equation.value_dim)
    sample = Sample(t_rows[:few], x_rows[:few], targets[:-1].flatten(0, 1)[chosen[:few]])

    rows = _whole_groups(equation, 8)
    y = mean_value[0].expand(len(x_rows[:rows]), -1)
    return Pilot(
        equation,
        calibration,
        dependence,
        decisions,
        _period_ends(equation, before_dates, targets),
        t_rows,
        x_rows,
        sample,
        mean_value,
        value_scale,
        (targets.amin((0, 1)), targets.amax((0, 1))),
        _move_scale(equation, x, mean_value, counted),
        [_jumping_steps(equation, kind.index, counted) for kind in equation.sources],
        [_jump_count(equation, kind.index, counted) for kind in equation.sources],
        _determined_slopes(equation.diffusion(t_rows[:rows], x_rows[:rows], y, equation.zero_z(y))),
        _girsanov_energy(equation, sample, value_scale, dependence),
        _floor(equation, t_rows, x_rows, targets[-1]) if decisions.increasing else -math.inf,
        shares,
        *(_feedbacks(equation, offsets, value_scale) if dependence.forward_uses_y else (0.0, 0.0)),
    )


def _whole_groups(equation: Equation, rows: int) -> int:
    size = 1 if equation.population is None else equation.population.size
    return max(rows // size, 1) * size


def _choose_rows(equation: Equation, reach: Tensor) -> Tensor:
    """Random rows of the paths, among those still in the domain."""
    size = _whole_groups(equation, 1)
    groups = torch.randperm(reach.numel() // size, generator=torch.Generator().manual_seed(0))
    rows = (groups[:, None] * size + torch.arange(size)).flatten()
    return rows[reach.flatten()[rows] > 0.1][: _whole_groups(equation, _ROWS)]


def _calibrate(problem: Problem, equation: Equation, offsets: Tensor) -> tuple[Equation, Calibration]:
    """First on the states after one step, since a stiff drift would make whole paths overflow, and then on paths."""
    paths = _whole_groups(equation, min(128, max(_MIN_PATHS, _NUMBERS // 8 // numbers_per_path(problem))))
    for dates in (2, equation.steps):
        x = _trial(equation, draw_noise(equation, paths, PILOT), offsets).states.x[:-1][:dates].flatten(0, 1)
        t = equation.dates(paths)[:-1][:dates].flatten(0, 1)
        given = equation.given(t, x, equation.terminal(x), equation.zero_z(x))
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
        calibration = Calibration(problem, given.rows(order), x[order])
        equation = Equation(problem, calibrate=calibration)
    return equation, calibration


class _Trial(NamedTuple):
    states: States
    targets: Tensor
    """(steps + 1, paths, k): what each path pays from just after each date on."""
    reach: Tensor
    """(steps, paths, 1): the chance of reaching each date inside the domain."""


def _trial(
    equation: Equation, noise: Noise, offsets: Tensor, shares: Tensor | None = None, held: Tensor | None = None
) -> _Trial:
    """Paths on which g(X) plus an offset for each date stands in for Y, and a share of g's own Z, or 0, for Z.

    With `held`, g is taken on those paths instead.
    """
    stand_ins = []

    def feedback(date: int, view: Equation, t: Tensor, x: Tensor, step: StepNoise) -> Control:
        y = view.terminal(x if held is None else held[date]) + offsets[date]
        stand_ins.append(view.zero_z(x) if shares is None else shares[date, :, None] * _z_of_terminal(view, t, x, y))
        return Control(y, stand_ins[-1])

    states = roll_forward(equation, noise, feedback)
    x, t = states.x, equation.dates(len(noise.initial))
    targets, jump_term = [equation.terminal(x[-1])], equation.zero_jump_term(x[-1])
    # Without a learned value there is no stopping rule, and events are decided by the mean of what follows.
    calendar, steps = equation.calendar.with_rights_of(None), states.noise.by_date()
    insides = []
    for date, view in reversed(list(enumerate(equation.by_step()))):
        following, inside = targets[-1], torch.ones_like(t[0])
        if calendar.changes_value:
            landed = states.arrived[date]
            passage = Passage(t[date], x[date], targets[0], stand_ins[date], steps[date].jumps, t[date + 1], landed)
            arrival = calendar.after_step(date + 1, view, passage)
            settlement = arrival.linearised(following.mean(0).expand(1, *following.shape), -math.inf)
            following, inside = settlement.on_date(0).settle(following), arrival.inside[0]
        y = following.mean(0).expand_as(following)
        targets.append(following + view.driver(t[date], x[date], y, stand_ins[date], jump_term) * view.dt)
        insides.append(inside)
    reach = torch.stack([torch.ones_like(t[0]), *insides[:0:-1]]).cumprod(0)
    return _Trial(states, torch.stack(targets[::-1]), reach)


def _with_spread_of_y(equation: Equation, x: Tensor, targets: Tensor) -> Tensor:
    """The trial's driver saw the mean of Y alone. Where a component lives on the spread of Y, it gets that part too."""
    t, at_mean = equation.dates(x.shape[1]), targets[:-1].mean(1, keepdim=True).expand_as(targets[:-1])
    terminal = equation.terminal(x[:-1].flatten(0, 1)).view_as(at_mean)

    def gained(view: Equation, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return view.driver(t, x, y, view.zero_z(x), view.zero_jump_term(x)) * view.dt

    stand_ins = at_mean + terminal - terminal.mean(1, keepdim=True), at_mean
    with_spread, without = (over_dates(equation, gained, t, x, y) for y in stand_ins)
    more = torch.cat([(with_spread - without).flip(0).cumsum(0).flip(0), torch.zeros_like(targets[:1])])
    # A component with a spread of its own is left alone, since a steep driver would blow this guess up.
    size = more.flatten(0, 1).std(0)
    lives_on_it = size.isfinite() & (size > 3 * targets.flatten(0, 1).std(0)) & (terminal.flatten(0, 1).std(0) == 0)
    return torch.where(lives_on_it, targets + more, targets)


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


def _consistent_offsets(equation: Equation, noise: Noise) -> Tensor:
    """Offsets under which the stand-in for Y has the mean that its own paths pay, by a damped iteration.

    Strong coupling moves Y0 by many times its spread, which training would take thousands of steps to walk.
    """

    def shortfall(offsets: Tensor) -> Tensor:
        (x, _, _), targets, _ = _trial(equation, noise, offsets)
        stand_in = equation.terminal(x[:-1].flatten(0, 1)).view_as(targets[:-1]).mean(1) + offsets
        return targets[:-1].mean(1) - stand_in

    offsets, damping = torch.zeros(equation.steps, equation.value_dim), 0.7
    gap = shortfall(offsets)
    small_enough = 0.003 * gap.norm()
    for _ in range(_CONSISTENCY_ROUNDS):
        new_gap = shortfall(offsets + damping * gap)
        if new_gap.norm() < gap.norm():
            offsets, gap = offsets + damping * gap, new_gap
        else:
            damping /= 2
        if gap.norm() <= small_enough:
            break
    return offsets


def _feedbacks(equation: Equation, offsets: Tensor, scale: Tensor) -> tuple[float, float]:
    noise, nudges = draw_noise(equation, _whole_groups(equation, _CONSISTENCY_PATHS), PILOT), [scale[None] / 10]
    if equation.value_dim > 1:
        # A move of all components may cancel where a move against each other does not.
        nudges.append(nudges[0] * (-1) ** torch.arange(equation.value_dim))
    if equation.mean_field is not None:
        # The same goes for the players.
        nudges.append(nudges[0] * (-1) ** torch.arange(len(noise.initial))[:, None])
    (x, _, _), before, _ = _trial(equation, noise, offsets)

    def gain(held: Tensor | None) -> float:
        moved = (_trial(equation, noise, offsets[:, None] + nudge, held=held).targets for nudge in nudges)
        return float(
            torch.stack([(after - before).abs().mean(1) / nudges[0] for after in moved]).max().nan_to_num(math.inf)
        )

    return gain(None), gain(x)


def _z_of_terminal(equation: Equation, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return z_from_gradient(equation.diffusion(t, x, y, equation.zero_z(x)), slopes(equation.terminal, x)[0])


def _consistent_slopes(equation: Equation, noise: Noise, offsets: Tensor) -> Tensor:
    """(steps, k): the shares of g's own Z that best hedge what their own paths pay, by a damped iteration.

    Where Z steers X, paths without it may cost many times more than the solution's, and give scales to match.
    """
    t, shares = equation.dates(len(noise.initial))[:-1], torch.zeros_like(offsets)
    for _ in range(_CONSISTENCY_ROUNDS):
        (x, _, _), targets, _ = _trial(equation, noise, offsets, shares)
        z = _z_of_terminal(equation, *(field.flatten(0, 1) for field in (t, x[:-1], targets[1:])))
        hedge = (z.unflatten(0, t.shape[:2]) * noise.brownian.unsqueeze(2)).sum(3)
        fitted = (hedge * (targets[1:] - targets[1:].mean(1, keepdim=True))).mean(1) / hedge.square().mean(1)
        if not targets.isfinite().all():
            return torch.zeros_like(shares)
        # Each date's fit is noisy, so neighbours are averaged.
        smooth = torch.nn.functional.avg_pool1d(fitted.nan_to_num(0.0, 0.0, 0.0).T, 5, 1, 2, count_include_pad=False).T
        shares = shares.lerp(smooth.clamp(-2, 2), 0.5)
    return shares


def _move_scale(equation: Equation, x: Tensor, mean_value: Tensor, noise: Noise) -> Tensor:
    paths, variance = x.shape[1], x.new_zeros(equation.dim)
    steps = zip(equation.by_step(), equation.dates(paths), x, mean_value, noise.by_date(), strict=False)
    for view, t, state, y, step in steps:
        move = diffuse(view.diffusion(t, state, y.expand(paths, -1), view.zero_z(state)), step.brownian)
        for kind, jumps in zip(view.sources, step.jumps, strict=True):
            move = move + kind.after(t, state, jumps) - state
        variance += move.square().mean(0)
    if (rates := equation.problem.step_calibration.rates) is not None:
        # A component that reverts holds only the noise of its recent past.
        variance = variance / (-2 * rates * equation.maturity).clamp(min=1)
    return torch.where(variance > 0, variance.sqrt(), 1.0)


def _jump_count(equation: Equation, index: int, noise: Noise) -> float:
    law = equation.sources[index].law
    return float(noise.jumps[index].expected.sum(0).mean()) if law.counted else law.rarest_rate() * equation.maturity


def _jumping_steps(equation: Equation, index: int, noise: Noise) -> float:
    law, expected = equation.sources[index].law, noise.jumps[index].expected
    if not law.counted:
        return float(equation.steps)
    slots = law.slots(equation.dt)
    if law.state_dependent and slots > 1 and special.pdtrc(slots, expected.numpy()).mean() > 1e-5:
        peak = float(expected.max())
        raise InputError(
            f"the intensity of {equation.name} reaches {peak:.3g} jumps in a step, with room for {slots} "
            f"marks; use Cox(..., marks_per_step={int(peak + 6 * peak**0.5) + 4}), or more time_steps"
        )
    return float(-torch.expm1(-expected).sum(0).mean())


def _girsanov_energy(equation: Equation, sample: Sample, scale: Tensor, dependence: Dependence) -> float:
    """At the Z of g, and at a random Z of the size that Y's spread calls for: the larger of the two.

    Where Z steers X, the drift's part counts too. At an optimal control it cancels the driver's.
    """
    if not dependence.driver_uses_z:
        return 0.0
    t, x, y = sample
    jump_term, [gradient] = equation.zero_jump_term(x), slopes(equation.terminal, x)

    def hamiltonian(z: Tensor) -> Tensor:
        steered = (gradient * equation.drift(t, x, y, z).unsqueeze(1)).sum(2) if dependence.forward_uses_z else 0
        return equation.driver(t, x, y, z, jump_term) + steered

    guesses = [_z_of_terminal(equation, t, x, y)]
    if not dependence.forward_uses_z:
        size = scale[:, None] / math.sqrt(equation.maturity * equation.brownian_dim)
        guesses.append(Source(0, x.device, x.dtype).normal(*guesses[0].shape) * size)
    thetas = (slopes(hamiltonian, guess)[0].diagonal(dim1=1, dim2=2).mean(2) for guess in guesses)
    return max(float(theta.square().sum(1).mean()) for theta in thetas) * equation.maturity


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


def _determined_slopes(diffusion: Tensor) -> Tensor:
    """A component's is, if its own axis lies in the range of the diffusion."""
    if diffusion.ndim == 2 or not diffusion.shape[2]:
        return (diffusion != 0).reshape(*diffusion.shape[:2], -1 if diffusion.numel() else 0).any(2).any(0)
    rows = torch.nn.functional.normalize(diffusion.double().nan_to_num(0.0, 0.0, 0.0), dim=2, eps=1e-300)
    projection = (rows * torch.linalg.pinv(rows, rtol=1e-6).mT).sum(2)
    return (projection > 0.999).any(0)
