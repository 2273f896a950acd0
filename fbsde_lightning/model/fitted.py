"""A trained solver as everything after training sees it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ..core.errors import InputError
from ..equation.coefficients import Point
from ..equation.dates.exercise import Exercise
from ..equation.equation import Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..equation.scheme.jump_source import JumpSource
from ..equation.scheme.refinement import Refiner
from ..simulation.noise_batch import Noise
from ..simulation.pilot.pilot import Structure
from .backward_scheme import BackwardScheme
from .batch_sizes import BatchSizes
from .control_scheme import ControlScheme
from .equations import Equations, Start
from .gradient import Gradient
from .hedge import Hedge
from .pde_residual import PDEScheme
from .trajectory import Trajectory
from .value_function import ValueFunction


@dataclass(frozen=True)
class FittedModel:
    """Networks, and the equation that they are used on. It knows nothing of Lightning. Use it inside `evaluating()`.

    The methods `with_...` give the same networks on another grid, start or problem, and leave this model as it is.
    """

    _scheme: BackwardScheme
    _equations: Equations
    sizes: BatchSizes
    grid: Grid
    start: Start | None = None
    """Where paths begin, if not at time 0 and the initial state. The grid must contain that time."""

    # The equation

    @cached_property
    def equation(self) -> Equation:
        return self.on(self.grid)

    def on(self, grid: Grid) -> Equation:
        return self._equations.on(grid, self.spread.device, self.spread.dtype, self.start)

    @property
    def problem(self) -> Problem:
        """As it was stated, on its own grid."""
        return self._equations.problem

    @property
    def structure(self) -> Structure:
        return self._equations.pilot

    @property
    def refiner(self) -> Refiner:
        return self._equations.refiner

    def with_grid(self, grid: Grid) -> "FittedModel":
        return replace(self, grid=grid)

    def with_start(self, start: Start) -> "FittedModel":
        grid = self.grid.split_at(start.time)
        if grid != self.grid and (reason := self.refiner.why_not):
            raise InputError(f"t must be one of the grid's dates, since {reason}")
        if grid != self.grid and self.equation.calendar.acts_continuously(Exercise):
            # The right is extrapolated from the gaps between its dates, so the first must be as long as the next.
            grid = self.grid.including([start.time])
        return replace(self, grid=grid, start=start)

    def with_present(self, time: float, knot: float) -> "FittedModel":
        """From the initial state, at a time before this knot. It has as many steps, and so the same noise."""
        start = Start(time, tuple(self.problem.declarations.states.after_waiting(time)))
        return replace(self, grid=self.grid.squeezed(time, knot), start=start)

    def ahead(self, grid: Grid) -> Grid:
        """The part of a grid that the paths go through."""
        return grid if self.start is None else grid.from_date(grid.index(self.start.time))

    def with_problem(self, problem: Problem) -> "FittedModel":
        """For a problem that differs only in its numbers."""
        grid = self.grid.stretched(self.structure.equation.grid, problem.declarations.grid)
        # The martingale's instruments hold means under the problem's laws, so the networks are copied.
        scheme = copy.deepcopy(self._scheme)
        scheme.networks.eval()
        other = FittedModel(scheme, self._equations.for_problem(problem), self.sizes, grid, self.start)
        scheme.follow(other.equation, other.structure.dependence)
        return other

    def with_held_shifts(self) -> "FittedModel":
        """Where that is harmless. Most of a shifted path's cost is in finding the shift."""
        if not (isinstance(self._scheme, PDEScheme) and self._scheme.can_hold_shifts(self.equation)):
            return self
        scheme = copy.copy(self._scheme)
        scheme.holds_shifts = True
        return replace(self, _scheme=scheme)

    def copy_into(self, scheme: BackwardScheme) -> Equations:
        """Give a solver's scheme these weights, so that it can train on. Returns the equations to train on."""
        scheme.networks.load_state_dict(self._scheme.networks.state_dict())
        scheme.follow(self.equation, self.structure.dependence)
        return self._equations

    # What was learned

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with evaluating(self._scheme.networks):
            yield

    def paths(self, equation: Equation, noise: Noise, shifted: bool = True, tracked: bool = False) -> Trajectory:
        """Unless `shifted`, X follows its own law. With `tracked`, gradients reach the initial state."""
        scheme = replace(self._scheme, full_gradients=True) if tracked else self._scheme
        return scheme(equation, noise, shifted)

    def batches(self, equation: Equation, noise: Noise, batch: int, shifted: bool = True) -> Iterator[Trajectory]:
        """The same paths, rolled out at once, and given to the networks so many at a time."""
        rollout = self._scheme.roll(equation, noise, shifted)
        for first in range(0, len(noise.initial), batch):
            yield self._scheme.trace(equation, rollout.paths(slice(first, first + batch)))

    def without_a_biased_hedge(self, path: Trajectory) -> Trajectory:
        """A learned compensator leaves the martingale with a mean, so it cannot serve as a control variate."""
        return path if self.hedge is None or self.hedge.martingale.centred else path.unhedged()

    def states(self, equation: Equation, noise: Noise) -> Tensor:
        """X alone, (steps + 1, batch, d)."""
        return self._scheme.roll(equation, noise).x

    @cached_property
    def value(self) -> ValueFunction:
        return ValueFunction(self._scheme)

    @cached_property
    def hedge(self) -> Hedge | None:
        martingale = self._scheme.martingale
        return None if martingale is None else Hedge(martingale, self._scheme.inputs)

    @property
    def controlled(self) -> ControlScheme | None:
        """The policy and its Hamiltonian, if this is a control problem."""
        return self._scheme if isinstance(self._scheme, ControlScheme) else None

    def with_control(self, equation: Equation, point: Point) -> Point:
        """The point with the policy's control, if there is a policy."""
        return point if self.controlled is None else point._replace(control=self.controlled.policy(equation, point))

    def jump_in_y(self, equation: Equation, source: JumpSource, point: Point, marks: Tensor) -> Tensor:
        """U, (Q, n, k), for marks (Q, 1, q) or (Q, n, q). A solver without a martingale takes it to be zero."""
        if self.hedge is None:
            return point.x.new_zeros(len(marks), len(point.x), equation.value_dim)
        weights = self.hedge.weights(equation, point.t, point.x)
        return self.hedge.martingale.jump_in_y(equation, source, point, weights, marks)

    def gradient(self, seed: int = 0) -> Gradient:
        return Gradient(self, seed)

    @property
    def spread(self) -> Tensor:
        """(k,): how far Y strays over paths and dates."""
        return self._scheme.value.spread

    @property
    def y0(self) -> Tensor:
        """(k,): the learned value at the start, before anything happens on that date."""
        with self.evaluating():
            return self.value.initial(self.equation)

    @property
    def follows_paths(self) -> bool:
        """Whether the residuals are those of the scheme along paths, and not those of the equation for u."""
        return not isinstance(self._scheme, PDEScheme)


@contextmanager
def evaluating(networks: nn.Module) -> Iterator[None]:
    """No gradients and no dropout."""
    training = [module for module in networks.modules() if module.training]
    try:
        for module in training:
            module.training = False
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True
