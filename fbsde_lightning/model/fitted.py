"""A trained solver as the estimate sees it: the equation on a grid, paths with values along them, and slopes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..equation.checks.dependence import Dependence
from ..equation.coefficients import Point
from ..equation.dates.event import Decisions
from ..equation.equation import CPU, Equation
from ..equation.grid import Grid
from ..equation.scheme.jump_source import JumpSource
from ..equation.scheme.refinement import Refiner
from ..networks.martingale import Martingale
from ..simulation.noise_batch import Noise
from .backward_scheme import BackwardScheme, ValueScheme
from .batch_sizes import BatchSizes
from .build import ValueOfState
from .equations import Equations, Start
from .trajectory import Trajectory
from .value_function import initial_continuation, initial_value


@dataclass
class FittedModel:
    """It knows nothing of Lightning or of training. Use it inside `evaluating()`."""

    backward_scheme: BackwardScheme
    equations: Equations
    grid: Grid
    sizes: BatchSizes
    evaluating: Callable[[], AbstractContextManager[None]]
    lint_warnings: list[str]
    start: Start | None = None
    """Where paths begin, if not at time 0 and the initial state. The grid must contain that time."""

    # The equation

    @cached_property
    def equation(self) -> Equation:
        return self.on(self.grid)

    def on(self, grid: Grid) -> Equation:
        return self.equations.on(grid, self.spread.device, self.spread.dtype, self.start)

    @property
    def exact_equation(self) -> Equation:
        """The problem as its reference is computed: in float64, on the CPU."""
        return self.equations.on(self.equations.pilot.equation.grid, CPU, torch.float64)

    @property
    def refiner(self) -> Refiner:
        return self.equations.refiner

    @property
    def dependence(self) -> Dependence:
        return self.backward_scheme.dependence

    @property
    def decisions(self) -> Decisions:
        return self.equations.pilot.decisions

    @property
    def probe(self) -> tuple[Equation, Point]:
        """The equation on the CPU, and rows on which its terms can be tried."""
        return self.equations.pilot.equation, self.equations.pilot.sample

    @property
    def jumps_on_a_path(self) -> list[float]:
        """The mean number, for each source. It is infinite for a process with infinitely many."""
        return self.equations.pilot.jump_counts

    @property
    def follows_paths(self) -> bool:
        """Whether the residuals are those of the scheme along paths, and not those of the equation for u."""
        return self.martingale is None or self.martingale.learned

    # Values

    def paths(self, equation: Equation, noise: Noise, shifted: bool = True) -> Trajectory:
        return self.backward_scheme(equation, noise, shifted)

    @property
    def has_function(self) -> bool:
        """Whether there is a value after time 0."""
        return isinstance(self.backward_scheme, ValueScheme)

    @property
    def spread(self) -> Tensor:
        """(k,): how far Y strays over paths and dates."""
        return self.backward_scheme.value.spread

    @property
    def y0(self) -> Tensor:
        """(k,): the learned value at the start, before anything happens on that date."""
        with self.evaluating():
            return initial_value(self.backward_scheme, self.equation)

    @property
    def first_continuation(self) -> Tensor:
        """(k,): the same, just after that date."""
        return initial_continuation(self.backward_scheme, self.equation)

    # Slopes

    @property
    def martingale(self) -> Martingale | None:
        return self.backward_scheme.martingale

    @property
    def hedges_with_gradient(self) -> bool:
        """Whether the martingale's weights hold all of ∇u, which takes a diffusion of full rank."""
        return bool(self.hedged_components.all())

    @property
    def hedged_components(self) -> Tensor:
        """(d,): the components of ∇u that those weights hold, which are the ones that Z determines."""
        known = self.equations.pilot.slopes_known.to(self.spread.device)
        return known & (self.martingale is not None and self.martingale.has_gradient)

    def hedge(self, segment: Equation, t: Tensor, x: Tensor) -> Tensor:
        """The weights of the martingale's instruments, (n, k, columns)."""
        assert self.martingale is not None
        return self.martingale.weights(segment, t, x, self.backward_scheme.inputs(segment, t, x))

    def jump_in_y(self, segment: Equation, source: JumpSource, point: Point, marks: Tensor) -> Tensor:
        """U, (Q, n, k), for marks (Q, 1, q) or (Q, n, q)."""
        assert self.martingale is not None
        return self.martingale.jump_in_y(segment, source, point, self.hedge(segment, point.t, point.x), marks)

    def value_gradient(self, segment: Equation, t: Tensor, x: Tensor) -> Tensor:
        """∇u of the value network, (n, k, d)."""
        return ValueOfState(self.backward_scheme.inputs, self.backward_scheme.value).gradient(segment, t, x)
