"""The same problem on a finer grid, where its class allows that.

A class may have worked something out from its step's length in its constructor, so it is built again. Each candidate
must then pass a check, since a wrong one would give a wrong answer in silence.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ...core.parts import is_shipped
from ...core.statistics import root_mean_square, spread
from ..checks.probe import Probe
from ..coefficients import Point, call, overrides
from ..dates.calendar import EVENT_KINDS
from ..equation import Equation
from ..grid import MAX_TIME_STEPS, Grid
from ..problem import Problem
from .jump_source import JumpSource
from .step_fitting import StepFitter

# Two half steps may differ from one whole step by this share of the move. Stale constants make it about one.
_CONSISTENT = 0.15
_ROWS_ON_DATES = 256
_VERY_FINE = 64


class Refiner:
    """Gives the problem on any finer grid. `why_not` says why not, where it cannot."""

    def __init__(self, problem: Problem, step_fitter: StepFitter, sample: Point) -> None:
        self._problem, self._step_fitter, self.sample = problem, step_fitter, sample
        self._way: Callable[[Problem, Grid], Problem] | None = None
        self._built: dict[Grid, Problem] = {problem.declarations.grid: problem}
        self._searched = False
        # The constructor's argument that is raised with the number of steps, if the class needs that.
        self.step_count_argument: str | None = None

    @property
    def why_not(self) -> str | None:
        if self._problem.declarations.discrete:
            return "the model is discrete by definition"
        if not self._searched:
            self._searched, self._way = True, next(self._sound_ways(), None)
        if self._way is None:
            name = type(self._problem).__name__
            return f"{name} cannot be refined, since its terms are tied to the length of a step"
        return None

    def on(self, grid: Grid) -> Problem:
        if grid not in self._built:
            assert self.why_not is None and self._way is not None
            self._built[grid] = self._way(self._problem, grid)
        return self._built[grid]

    def equation_on(self, grid: Grid) -> Equation:
        """On the CPU, to be tried on `sample`."""
        return self._equation(self.on(grid))

    @property
    def equation(self) -> Equation:
        return self._equation(self._problem)

    def defect(self, grid: Grid, point: Point) -> float:
        """How far one step of the grid without noise is from two half steps, as a share of the move."""
        return self._defect(self.on(grid), self.on(grid.refined(2)), point, noisy=False, drifting_only=True)

    def has_same_terms(self, other: Problem) -> bool:
        starts = (problem.initial_state.float() for problem in (self._problem, other))
        return _alike(*starts) and self.has_same_terms_from_any_start(other)

    def has_same_terms_from_any_start(self, other: Problem) -> bool:
        return all(map(_alike, self.all_terms(self._problem), self.all_terms(other)))

    def all_terms(self, problem: Problem) -> list[Tensor]:
        """What each of its methods gives on the sample."""
        return [*self._terms(problem), *self._dated_terms(problem)]

    def _equation(self, problem: Problem) -> Equation:
        return Equation(problem, fit_step=self._step_fitter)

    def _sound_ways(self) -> Iterator[Callable[[Problem, Grid], Problem]]:
        problem, grid = self._problem, self._problem.declarations.grid
        if is_shipped(type(problem)):
            yield _copied
        counts = [name for name, value in _bound(problem).arguments.items() if type(value) is int and value > 0]
        ways: list[tuple[Callable[[Problem, Grid], Problem], str | None]] = [
            (_rebuilt, None),
            *((partial(_rebuilt, count=n), n) for n in counts),
        ]
        for way, name in (*ways, (_copied, None)):
            try:
                same = way is _copied or self.has_same_terms(way(problem, grid))
                if same and self._is_sound(way):
                    self.step_count_argument = name
                    yield way
            except Exception:
                # The class was not written for this, and may object in any way.
                continue

    def _is_sound(self, way: Callable[[Problem, Grid], Problem]) -> bool:
        problem, grid = self._problem, self._problem.declarations.grid
        finer = way(problem, grid.refined(2))
        for coarse, fine in zip(self._terms(problem)[:-1], self._terms(finer)[:-1], strict=True):
            if not root_mean_square((fine - coarse).flatten()) <= _CONSISTENT * root_mean_square(coarse.flatten()):
                return False
        if not overrides(problem, "step") or self._agree(problem, finer):
            return True
        # A stiff equation disagrees with itself on a coarse grid too, but only a stale constant does on any grid.
        factor = min(_VERY_FINE, MAX_TIME_STEPS // (2 * grid.steps))
        return factor > 1 and self._agree(way(problem, grid.refined(factor)), way(problem, grid.refined(2 * factor)))

    def _agree(self, coarse: Problem, fine: Problem) -> bool:
        return all(self._defect(coarse, fine, self.sample, noisy) <= _CONSISTENT for noisy in (False, True))

    def _terms(self, problem: Problem) -> list[Tensor]:
        """The coefficients on the sample, and last the step."""
        equation, x = self._equation(problem), self.sample.x
        probe = Probe(equation, self.sample)
        z, jump_term = (
            probe.source.normal(*equation.zero_z(x).shape),
            probe.source.uniform(len(x), equation.jump_term_dim),
        )
        point, jumps = self.sample._replace(z=z, jump_term=jump_term), probe.one_jump()
        terms = [equation.terminal(x), equation.drift(point), equation.diffusion(point)]
        terms += [equation.driver(point), equation.features(point)]
        # Where a step's jumps act as one, their mean effect rightly depends on its length.
        terms += [_mean_jump(kind, point) for kind in equation.sources if not overrides(problem, "after_jumps")]
        terms.append(equation.step(point, probe.brownian(), jumps))
        return [term.nan_to_num(0.0, 0.0, 0.0) for term in terms if term.numel()]

    def _dated_terms(self, problem: Problem) -> list[Tensor]:
        """What the dates do on some rows of the sample."""
        equation, stride = self._equation(problem), max(len(self.sample.x) // _ROWS_ON_DATES, 1)
        sample, terms = self.sample.rows(slice(None, None, stride)), []
        for event in equation.calendar.events:
            for point in event.trial_points(sample):
                terms += [call(equation.problem, name, point.mapped(torch.clone)) for name in event.methods]
        return [term.nan_to_num(0.0, 0.0, 0.0) for term in terms]

    def _defect(self, coarse: Problem, fine: Problem, point: Point, noisy: bool, drifting_only: bool = False) -> float:
        whole, half, x = self._equation(coarse), self._equation(fine), point.x
        probe = Probe(whole, point)
        # Small, so that what is of second order in the noise does not count.
        first, second = probe.source.normal(2, len(x), whole.brownian_dim) * half.dt**0.5 * (0.1 if noisy else 0)
        jumps = probe.no_jumps()
        once = whole.step(point, first + second, jumps)
        twice = half.step(point.at(half.step(point, first, jumps)), second, jumps)
        move = torch.maximum(root_mean_square(once - x), root_mean_square(twice - x))
        # A move that would not add up to a hundredth of the spread cannot matter, and neither can rounding.
        floor = 0.01 * spread(x) / whole.steps / _CONSISTENT + 1e-5 * root_mean_square(x)
        defects = (root_mean_square(once - twice) / torch.maximum(move, floor)).nan_to_num(torch.inf)
        return float((defects * (whole.drift(point) != 0).any(0) if drifting_only else defects).nan_to_num(0).max())


def _mean_jump(source: JumpSource, point: Point) -> Tensor:
    """The compensator, beside a small share of the jumps' spread, so that a zero is not compared by its rounding."""
    nodes, weights = source.rules.terms
    variance = source.per_unit_time(point, torch.tensordot(weights.abs(), source.at_nodes(point, nodes).square(), 1))
    return torch.cat([source.compensator(point), 0.01 * (variance / source.problem.maturity).sqrt()], 1)


def _alike(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-6, atol=0)


def _copied(problem: Problem, grid: Grid) -> Problem:
    other = copy.copy(problem)
    other.time_steps, other.dt = grid.steps, grid.longest
    other.declarations = problem.declarations._replace(grid=grid)
    return other


def _bound(problem: Problem) -> inspect.BoundArguments:
    args, kwargs = problem.given_arguments
    bound = inspect.signature(type(problem).__init__).bind(problem, *args, **kwargs)
    bound.apply_defaults()
    return bound


def _rebuilt(problem: Problem, grid: Grid, count: str | None = None) -> Problem:
    """Run the constructor again. The argument `count`, if it is what sets time_steps, counts the new steps."""
    cls, bound = type(problem), _bound(problem)

    def built(wanted: Grid | None) -> Problem:
        other = cls.__new__(cls, *problem.given_arguments[0], **problem.given_arguments[1])
        other.wanted_grid = wanted
        with torch.random.fork_rng(devices=[]):
            cls.__init__(other, *bound.args[1:], **bound.kwargs)
        return other

    if count is not None:
        if bound.arguments[count] != problem.time_steps:
            raise ValueError("it counts something else")
        bound.arguments[count] = grid.steps
        if len(grid.counts) == 1 and built(None).time_steps != grid.steps:
            raise ValueError("it counts something else")
    other = built(grid)
    if other.declarations.grid != grid or other.time_steps != grid.steps:
        raise ValueError("the constructor sets its own grid")
    if _declared_dates(other) != _declared_dates(problem):
        raise ValueError("the dates of the contract have changed")
    return other


def _declared_dates(problem: Problem) -> list[tuple[float, ...] | None]:
    kinds = (getattr(problem.declarations, kind.argument) for kind in EVENT_KINDS)
    return [None if kind is None or kind.continuous else kind.times for kind in kinds]
