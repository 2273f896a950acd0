"""A problem as the numerics use it: on one device, in one precision, and with one signature for each term."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..core.parts import placed
from ..core.roots import fixed_point
from ..noise.jumps import JumpStep
from ..noise.tilt import Tilt
from .coefficients import Point, call, overrides, takes
from .control import Control
from .dates.calendar import Calendar
from .population import Population
from .problem import Problem
from .scheme.euler import FittedStep, default_step
from .scheme.jump_source import sources_of

CPU = torch.device("cpu")


class Equation:
    """All that works on a problem goes through this, so that nothing else minds which arguments a method takes.

    Attributes:
        problem: A placed copy of the problem.
        times: The grid's dates, (steps + 1,).
        segments: For each run of equal steps, its slice of the steps and the equation whose `dt` is theirs.
        calendar: What happens on those dates.
        population: How rows form groups, or None.
        tilts: For each source, how its jumps are drawn if not from their own law. Empty if all are.
    """

    def __init__(
        self,
        problem: Problem,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float32,
        fit_step: Callable[[Problem, float], FittedStep] | None = None,
    ) -> None:
        self.problem = placed(problem, device, dtype)
        self.name, declared = type(problem).__name__, self.problem.declarations
        self.grid, self.mixing = declared.grid, declared.mixing
        self.mean_field, self.common_noise = declared.mean_field, problem.common_noise
        self.dim, self.value_dim, self.brownian_dim = problem.dim, problem.value_dim, problem.brownian_dim
        self.maturity, self.steps, self.start = problem.maturity, self.grid.steps, self.problem.initial_state
        self.dt, self.sources = problem.dt, sources_of(self.problem)
        self.integrand_is_linear = not overrides(problem, "jump_integrand")
        with torch.inference_mode(False):
            self.times = self.grid.tensor(device, dtype)
            self.calendar = Calendar.of(self.problem, self.grid, self.times)
        self.initial_law, self.population = problem.initial_distribution, None
        self.tilts: tuple[Tilt | None, ...] = ()
        if (field := self.mean_field) is not None:
            self.population = Population(field.particles, field.particles, field.common_brownian, field.common_jumps)

        self.segments: list[tuple[slice, Equation]] = []
        for steps, dt in self.grid.segments:
            segment = self if len(self.grid.segments) == 1 else copy.copy(self)
            segment.problem = copy.copy(self.problem)
            segment.dt = segment.problem.dt = dt
            if fit_step is not None:
                segment.problem.fitted_step = placed(fit_step(problem, dt), device, dtype)
            segment.sources = sources_of(segment.problem)
            self.segments.append((steps, segment))
        longest = max((segment for _, segment in self.segments), key=lambda segment: segment.dt)
        self.problem, self.sources = longest.problem, longest.sources

    @property
    def timed(self) -> bool:
        """Whether the step needs to know when each jump comes."""
        return self.problem.fitted_step.rates is not None

    @property
    def is_controlled(self) -> bool:
        return self.problem.declarations.control is not None

    @property
    def control(self) -> Control:
        """As it is declared, for code that needs one."""
        declared = self.problem.declarations.control
        assert declared is not None
        return declared

    def by_step(self) -> list["Equation"]:
        return [segment for steps, segment in self.segments for _ in range(steps.start, steps.stop)]

    def dates(self, batch: int) -> Tensor:
        """The grid, as (steps + 1, batch, 1)."""
        return self.times.view(-1, 1, 1).expand(-1, batch, 1)

    def _changed(self, **attributes: object) -> "Equation":
        other = copy.copy(self)
        other.segments = [(steps, other if segment is self else copy.copy(segment)) for steps, segment in self.segments]
        for segment in (other, *(segment for _, segment in other.segments)):
            vars(segment).update(attributes)
        return other

    def with_population(self, population: Population | None) -> "Equation":
        return self._changed(population=population)

    def holding_means(self) -> "Equation":
        """The equation in which derivatives see one player's own effect alone."""
        return self if self.population is None else self.with_population(self.population._replace(held=True))

    def with_tilts(self, tilts: tuple[Tilt | None, ...]) -> "Equation":
        return self._changed(tilts=tilts)

    def with_exercise_dates_of(self, coarser: "Equation | None") -> "Equation":
        """Exercise is offered only on the dates of a coarser grid, or never."""
        return self._changed(calendar=self.calendar.with_exercise_dates_of(coarser.calendar if coarser else None))

    @cached_property
    def in_float64(self) -> "Equation":
        """The terms of one run of equal steps, in double precision."""
        other = copy.copy(self)
        other.problem = placed(self.problem, self.start.device, torch.float64)
        other.sources, other.mixing = sources_of(other.problem), other.problem.declarations.mixing
        return other

    def started_at(self, date: int, state: Sequence[float], until: int | None = None) -> "Equation":
        """The same equation from a later date and another state on. Times keep their meaning.

        If it stops early, at the date `until`, then the value after its last step means nothing.
        """
        until = self.steps if until is None else until
        grid, times = self.grid.from_date(date, until), self.times[date : until + 1]
        calendar, start = Calendar.of(self.problem, grid, times), self.start.new_tensor(state)
        other = self._changed(grid=grid, times=times, steps=grid.steps, calendar=calendar, start=start)
        # A population keeps its law, wherever one of its players starts.
        other.initial_law = None if self.population is None else self.initial_law
        other.segments = [
            (slice(max(steps.start - date, 0), min(steps.stop, until) - date), segment)
            for steps, segment in other.segments
            if steps.stop > date and steps.start < until
        ]
        return other

    def one_step(self, step: int) -> "Equation":
        """For drawing that step's noise."""
        segment = self.by_step()[step]
        other = copy.copy(segment)
        other.steps, other.segments = 1, [(slice(0, 1), segment)]
        return other

    def among(self, players: Tensor, x: Tensor) -> tuple["Equation", Tensor]:
        """The equation and the rows on which the states x, which come last, follow the means of `players`."""
        assert self.population is not None
        group = self.population._replace(size=len(players) + len(x), counted=len(players))
        return self.with_population(group), torch.cat([players, x])

    # The terms. A point's Z and G are taken to be zero where it has none, and its mean is worked out here.

    def mean(self, point: Point) -> Tensor | None:
        """Each row's group's mean of the statistics, (n, s). Statistics that read it make it a fixed point."""
        if self.mean_field is None or (group := self.population) is None:
            return None
        point = self._with_z("statistics", point)
        if "mean" not in takes(self.problem, "statistics"):
            return group.average(call(self.problem, "statistics", point))

        def implied(means: Tensor) -> Tensor:
            return group.means(call(self.problem, "statistics", point, mean=group.to_all(means)))

        means = fixed_point(implied, point.x.new_zeros(len(point.x) // group.size, self.mean_field.unknowns))
        return group.to_all(means.detach() if group.held else means)

    def _with_z(self, name: str, point: Point) -> Point:
        needed = point.z is None and (name == "driver" or "z" in takes(self.problem, name))
        return point._replace(z=self.zero_z(point.x)) if needed else point

    def completed(self, name: str, point: Point) -> Point:
        """The point with all that the method of this name reads."""
        point = self._with_z(name, point)
        if name == "driver" and point.jump_term is None:
            point = point._replace(jump_term=self.zero_jump_term(point.x))
        if self.mean_field is not None and "mean" in takes(self.problem, name):
            point = point._replace(mean=self.mean(point))
        return point

    def drift(self, point: Point) -> Tensor:
        return call(self.problem, "drift", self.completed("drift", point))

    def diffusion(self, point: Point) -> Tensor:
        return call(self.problem, "diffusion", self.completed("diffusion", point))

    def driver(self, point: Point) -> Tensor:
        return call(self.problem, "driver", self.completed("driver", point))

    def features(self, point: Point) -> Tensor:
        return call(self.problem, "features", point)

    def step(self, point: Point, brownian: Tensor, jumps: Sequence[JumpStep]) -> Tensor:
        point = self.completed("step", point)
        if not overrides(self.problem, "step"):
            return default_step(self.problem, point, brownian, jumps)
        return call(self.problem, "step", point, brownian=brownian, jumps=self.as_passed_to_step(jumps))

    def as_passed_to_step(self, jumps: Sequence[JumpStep]) -> tuple[JumpStep, ...] | JumpStep | None:
        return tuple(jumps) if isinstance(self.problem.jumps, tuple) else jumps[0] if jumps else None

    def terminal(self, x: Tensor) -> Tensor:
        if self.mean_field is None or "mean" not in takes(self.problem, "terminal"):
            return call(self.problem, "terminal", x=x)
        t = torch.full_like(x[:, :1], self.maturity)

        def implied(y: Tensor) -> Tensor:
            return call(self.problem, "terminal", self.completed("terminal", Point(t, x, y)))

        # The statistics may hold Y itself.
        return fixed_point(implied, x.new_zeros(len(x), self.value_dim))

    def zero_z(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand(len(x), self.value_dim, self.brownian_dim)

    def zero_jump_term(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand(len(x), self.jump_term_dim)

    @property
    def jump_term_dim(self) -> int:
        """r, the number of columns of the driver's `jump_term`."""
        if self.integrand_is_linear or not self.sources:
            return self.value_dim
        if "_jump_term_dim" not in vars(self):
            source, x = self.sources[0], self.start[None]
            mark = source.rules.terms.nodes[:1].to(x)
            self._jump_term_dim = source.integrand(Point(x[:, :1] * 0, x), mark, x.new_zeros(1, self.value_dim)).shape[
                -1
            ]
        return int(self._jump_term_dim)
