"""The contract between an equation and everything that works on it."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import InputError, real, shown, whole
from ..core.parts import Part, Unnamed, arguments
from ..noise.jumps import Jumps, JumpStep
from .closed_forms import drop_stale_closed_forms
from .coefficients import Point, call, default
from .control import Control
from .declarations import CommonNoise, Declarations, MeanField, Occasions, mixing_matrix
from .grid import MAX_TIME_STEPS, Grid, Schedule, listed_dates, scheduled_dates
from .report import Report
from .scheme.euler import FittedStep, default_step
from .scheme.jump_source import JumpSource
from .states import State, StateLayout

MAX_DIM = 10_000


_USUAL_STEPS = Unnamed(50)


class Problem(Part):
    """A forward-backward SDE with jumps. Subclass it, and override `terminal` and the terms that are not zero.

        dX = drift(t, X, Y) dt + diffusion(t, X, Y) dW + ∫ jump(t, X-, e) Ñ(dt, de)
        dY = -driver(t, X, Y, Z, G) dt + Z dW + ∫ U(e) Ñ(dt, de),     Y(T) = terminal(X(T))

    Mind the sign: discounting at rate r is the driver -r y. With Y = u(t, X), Z is diffusionᵀ ∇u and not ∇u itself,
    and G = ∫ U(e) jump_weight(e) nu(de). Ñ is compensated, so the jumps add nothing to the mean of X.
    For jumps with `compensated=False`, the first line has N in the place of Ñ.

    Every method takes n rows at once and treats each on its own: t is (n, 1), x is (n, d), y is (n, k),
    z is (n, k, m) and a mark is (n, q). Tensors kept as attributes follow the solver's device and precision.

    A method gets four further arguments if it names them last. `z` goes to `drift`, `diffusion`, `step` and
    `statistics`. In a mean field, `mean` goes to those and to `driver`, `terminal` and `exact_value`. With a list
    of jump sources, the index `source` goes to the methods that concern jumps. In a control problem, `control`,
    (n, p), goes to `drift`, `diffusion`, `jump`, `intensity`, `jump_compensator` and `driver`.

    Args:
        initial_state: X(0), a number or d numbers. Y0 is reported at this point.
        maturity: T.
        time_steps: The number of equal steps from 0 to T. `dates` may add some.
        value_dim: k, the number of components of Y.
        brownian_dim: m. By default d if `diffusion` is overridden, and 0 if not.
        jumps: `CompoundPoisson`, `Cox`, `VarianceGammaJumps` or `TruncatedLevy`, or a list of independent ones.
        initial_distribution: If given, training draws X(0) from it, and one fit gives u(0, x) on its whole range.
        correlation: The (m, m) correlation matrix of W. By default the components are independent.
        common_noise: The components of Y that may depend on part of the noise only.
        dates: Times that the grid must contain. In every method, `self.dt` is the length of the step at hand.
        discrete: The model is defined on its grid, so the error estimate tries no finer one.
        exercise: When Y may be exchanged for `obstacle`: "american", a number of equal dates, or a list of times.
        watch: When leaving `domain` ends the equation: "continuous", a number of equal dates, or a list of times.
        mean_field: Makes this one player among very many, who interact through the means of `statistics`.
        events: When `event_state` and `event_value` act: a number of equal dates, or a list of times from 0 to T.
            On a shared date the domain is watched first, then exercise is offered, and then the event acts.
        report: A `Report`, which adds outcomes to the summary, and figures and tables to the command `report`.
        control: `Maximize` or `Minimize`. Y is then the best value over all feedback controls, with `driver` as the
            running reward or cost, and `terminal` as the final one.
        states: A name for each component of X, by which points are given. An extra one, such as a flag, is a `State`.
    """

    declarations: Declarations
    fitted_step = FittedStep()
    # Set on a problem that is being built again for a finer grid.
    wanted_grid: Grid | None = None
    # The methods that a shipped class's own step calls, so that it follows a subclass's.
    step_follows: ClassVar[tuple[str, ...]] = ()
    # Attributes by which a shipped class chooses its features. A slightly moved copy keeps them, to fit the networks.
    features_chosen_by: ClassVar[tuple[str, ...]] = ()
    # Whether a shipped class is a control problem, so that a subclass's `control_bounds` changes its solution.
    always_controlled: ClassVar[bool] = False
    # Set by a shipped class whose drift is linear, and which counts on the exponential step to be exact.
    always_exponential = False
    # For each argument that a shipped class reads as a curve: from when to when each of its values holds.
    tenors_of_curves: Mapping[str, Sequence[tuple[float, float]]] = MappingProxyType({})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_stale_closed_forms(cls, Problem)

    def __init__(
        self,
        *,
        initial_state: float | Sequence[float] | Tensor,
        maturity: float = 1.0,
        time_steps: int = _USUAL_STEPS,
        value_dim: int = 1,
        brownian_dim: int | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
        initial_distribution: Distribution | None = None,
        correlation: Sequence[Sequence[float]] | Tensor | None = None,
        common_noise: CommonNoise | None = None,
        dates: Sequence[float] | None = None,
        discrete: bool = False,
        exercise: Schedule | None = None,
        watch: Schedule | None = None,
        mean_field: MeanField | None = None,
        events: int | Sequence[float] | None = None,
        report: Report | None = None,
        control: Control | None = None,
        states: Sequence[str | State] | None = None,
    ) -> None:
        self.initial_state = torch.atleast_1d(torch.as_tensor(initial_state, dtype=torch.float64))
        if self.initial_state.ndim != 1 or not self.initial_state.isfinite().all():
            raise InputError(f"initial_state must be a finite number or a list of them, got {shown(initial_state)}")
        self.dim = whole("the length of initial_state", len(self.initial_state), most=MAX_DIM)
        self.maturity = real("maturity", maturity, above=0)
        self.value_dim = whole("value_dim", value_dim, most=MAX_DIM)
        if brownian_dim is None:
            brownian_dim = 0 if type(self).diffusion is Problem.diffusion else self.dim
        self.brownian_dim = whole("brownian_dim", brownian_dim, least=0, most=MAX_DIM)
        self.jumps: Jumps | tuple[Jumps, ...] | None = _checked_jumps(jumps)
        self.initial_distribution = initial_distribution
        self.common_noise = common_noise
        if mean_field is not None and not isinstance(mean_field, MeanField):
            raise InputError(f"mean_field must be a MeanField(...), got {shown(mean_field)}")
        if control is not None and not isinstance(control, Control):
            raise InputError(f"control must be Maximize(low, high) or Minimize(low, high), got {shown(control)}")
        if report is not None and not isinstance(report, Report):
            raise InputError(f"report must be an instance of a Report subclass, got {shown(report)}")
        named = listed_dates("dates", () if dates is None else dates, self.maturity)
        occasions = {
            "exercise": _occasions("exercise", exercise, "american", self.maturity),
            "watch": _occasions("watch", watch, "continuous", self.maturity),
            "events": _occasions("events", events, None, self.maturity),
        }
        scheduled = [time for kind in occasions.values() if kind is not None for time in kind.times]
        steps = whole("time_steps", time_steps, most=MAX_TIME_STEPS)
        grid = self.wanted_grid or Grid.through(self.maturity, steps, [*named, *scheduled])
        self.time_steps, self.dt = grid.steps, grid.longest
        self.declarations = Declarations(
            grid=grid,
            # A checkpoint stores a class's own arguments with their defaults, so a resumed run could not tell those.
            grid_is_ours=time_steps is _USUAL_STEPS and "time_steps" not in arguments(self),
            mixing=None if correlation is None else mixing_matrix(correlation, self.brownian_dim),
            discrete=bool(discrete),
            mean_field=mean_field,
            report=report or Report(),
            control=control,
            states=StateLayout(states, self.initial_state),
            **occasions,
        )

    # The equation

    @default
    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """b, (n, d)."""
        return torch.zeros_like(x)

    @default
    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """sigma: its diagonal (n, d), or the full (n, d, m)."""
        return x.new_zeros(len(x), self.dim, 0)

    @default
    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        """beta, (n, d): how far a jump with this mark moves X. By default, by the mark itself."""
        return mark

    @default
    def intensity(self, t: Tensor, x: Tensor) -> Tensor:
        """lambda, (n, 1), never negative: the rate of `Cox` jumps."""
        raise InputError(f"{type(self).__name__} has Cox jumps, so it must define intensity(t, x)")

    @default
    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        """f, (n, k), in dY = -f dt + ...; `z` is diffusionᵀ ∇u, and `jump_term` is G, (n, r)."""
        return torch.zeros_like(y)

    @default
    def jump_weight(self, mark: Tensor) -> Tensor:
        """rho, (n, 1): the weight in G = ∫ U(e) rho(e) nu(de)."""
        return mark.new_ones(len(mark), 1)

    @default
    def jump_integrand(self, t: Tensor, x: Tensor, mark: Tensor, u: Tensor, source: int | None = None) -> Tensor:
        """h, (n, r), in G = ∫ h(t, x, e, U(e)) nu(de). `u`, (n, k), is the jump in Y. By default, u * jump_weight."""
        return u * call(self, "jump_weight", mark=mark, source=source)

    @default
    def terminal(self, x: Tensor) -> Tensor:
        """g, (n, k)."""
        raise InputError(f"{type(self).__name__} must define terminal(x)")

    # With `exercise`, `watch`, `events`, `mean_field` or `control`

    @default
    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, 1): what exercise pays. Y is reflected so as to stay above it."""
        raise InputError(f"{type(self).__name__} has exercise dates, so it must define obstacle(t, x)")

    @default
    def domain(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, faces): smooth functions that are all positive inside the domain, such as the distance to each face."""
        raise InputError(f"{type(self).__name__} has watch dates, so it must define domain(t, x)")

    @default
    def exit_value(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, k): Y on leaving the domain. It is called on both sides of the boundary. By default, 0."""
        return x.new_zeros(x.shape[0], self.value_dim)

    @default
    def event_state(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, d): X just after an event, from x just before it. By default, x."""
        return x

    @default
    def event_value(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(n, k): Y just before an event, from x just before it and y just after it. By default, y.

        A payment is a sum, the holder's choice is a maximum, and the other side's choice is a minimum.
        """
        return y

    @default
    def statistics(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(n, s): one player's quantities, whose means given the common noise are `mean`. By default, x."""
        return x

    @default
    def control_bounds(self, t: Tensor, x: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The lowest and the highest control at these states, each a number or (n, p). They narrow the declared box."""
        return -torch.inf, torch.inf

    # What is known of the solution. It is used to score a solver, which never reads it.

    @default
    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        """u(t, x), (n, k), or None. It is called with float64 on the CPU. If autograd follows it, Z is scored too."""
        return None

    def reference(self) -> list[float] | None:
        """The true Y0 at `initial_state`, or None."""
        if self.declarations.mean_field is not None:
            return None
        value = self.exact_value(self.initial_state.new_zeros(1, 1), self.initial_state[None])
        return None if value is None else value[0].tolist()

    # Optional, for speed and accuracy

    @default
    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, any): what the networks see of the state, beside the time. It is scaled for you."""
        return x

    @default
    def after_jumps(
        self, t: Tensor, x: Tensor, jumps: JumpStep, source: int = 0, control: Tensor | None = None
    ) -> Tensor:
        """The state (n, d) after one step's jumps alone: x plus the sum of `jump` over the marks."""
        return JumpSource(self, source).after_each_mark(Point(t, x, control=control), jumps)

    @default
    def jump_compensator(self, t: Tensor, x: Tensor, source: int = 0, control: Tensor | None = None) -> Tensor:
        """∫ jump(t, x, e) nu(de), (n, d), by quadrature. In general, it is the mean of (after_jumps - x) / dt."""
        return JumpSource(self, source).compensator_by_quadrature(Point(t, x, control=control))

    @default
    def step(
        self,
        t: Tensor,
        x: Tensor,
        y: Tensor,
        brownian: Tensor,
        jumps: Any,
        z: Tensor | None = None,
        mean: Tensor | None = None,
        control: Tensor | None = None,
    ) -> Tensor:
        """X(t + dt), (n, d), from the increment `brownian` (n, m). Override it if you know an exact step.

        `jumps` is a `JumpStep`, a tuple of them for a list of sources, or None. The default takes the jumps in
        turn, and then Euler's step, which is exponential for a component whose drift is stiff.
        """
        steps = () if jumps is None else (jumps,) if isinstance(jumps, JumpStep) else jumps
        return default_step(self, Point(t, x, y, z, mean=mean, control=control), brownian, steps)


def _occasions(name: str, schedule: Schedule | None, always: str | None, maturity: float) -> Occasions | None:
    if schedule is None:
        return None
    times = scheduled_dates(name, schedule, always, maturity)
    return Occasions(times or (), continuous=times is None)


def _checked_jumps(jumps: Any) -> Jumps | tuple[Jumps, ...] | None:
    listed = isinstance(jumps, list | tuple)
    if jumps is not None and not all(isinstance(item, Jumps) for item in (jumps if listed else [jumps])):
        raise InputError(f"jumps must be jump noise, such as CompoundPoisson(...), or a list, got {shown(jumps)}")
    return (tuple(jumps) or None) if listed else jumps
