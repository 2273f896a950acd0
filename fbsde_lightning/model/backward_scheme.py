"""From noise to a trajectory: X is rolled out date by date, and then the networks see all dates in one call."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..core.derivatives import slopes
from ..core.deterministic import running_sums
from ..equation.checks.dependence import Dependence
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import z_from_gradient
from ..networks.inputs import Inputs
from ..networks.martingale import Increment, Martingale, zero_increment
from ..networks.perceptron import held_weights
from ..networks.value import ValueNetwork
from ..simulation.noise_batch import Noise, StepNoise
from ..simulation.rollout import States, Steering, operator_along, over_dates, roll_forward
from .trajectory import Trajectory


class Rollout(NamedTuple):
    """Fields lead with (dates, batch)."""

    x: Tensor
    noise: Noise
    arrived: Tensor
    control: Tensor | None = None
    shift: Tensor | None = None
    y: Tensor | None = None
    """Y, where it steered X or was carried along."""
    increment: Increment | None = None
    """Where the roll-out's own increments can serve the loss."""
    lagging: bool = False
    """Whether the weights may have moved on since."""

    def paths(self, chosen: slice) -> "Rollout":
        control, shift, y = (
            None if field is None else field[:, chosen] for field in (self.control, self.shift, self.y)
        )
        increment = self.increment and Increment(*(field[:, chosen] for field in self.increment))
        return Rollout(
            self.x[:, chosen], self.noise.paths(chosen), self.arrived[:, chosen], control, shift, y, increment
        )


@dataclass
class BackwardScheme:
    """Where the driver calls for it, X is driven by dW + theta dt with theta = ∂f/∂z, and dM by the same increment.

    That is policy iteration. To first order the target no longer depends on Z, and the paths go where the solution
    is decided. With gradients stopped at the driver, unshifted training is a Picard iteration, and diverges once
    ∂f/∂z is large.
    """

    inputs: Inputs
    value: ValueNetwork
    martingale: Martingale | None
    dependence: Dependence
    full_gradients: bool
    floor: float
    feedback: float = 0.0
    """How far what the paths pay falls, through X, for each unit by which Y rises."""
    largest_shift: float = 0.0
    """The bound on |theta|. Zero turns the shift off."""
    value_range: tuple[Tensor, Tensor] | None = None
    """If set, a carried Y is held inside it."""
    uses_of_a_path: ClassVar[int] = 1
    """How many steps of training it serves."""

    def roll(self, equation: Equation, noise: Noise, shifted: bool = True) -> Rollout:
        raise NotImplementedError

    def roll_for_training(self, equation: Equation, noise: Noise) -> Rollout:
        return self.roll(equation, noise)

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        raise NotImplementedError

    def __call__(self, equation: Equation, noise: Noise, shifted: bool = True) -> Trajectory:
        return self.trace(equation, noise.rollout or self.roll(equation, noise, shifted))

    @property
    def networks(self) -> nn.Module:
        return nn.ModuleList(filter(None, (self.inputs, self.value, self.martingale)))

    def follow(self, equation: Equation, dependence: Dependence) -> None:
        """Serve a slightly different equation with the same weights."""
        self.dependence = dependence
        if self.martingale is not None:
            self.martingale.follow(equation, dependence)

    @property
    def _tracks_all(self) -> bool:
        return self.full_gradients and torch.is_grad_enabled()

    @contextmanager
    def _rolling(self) -> Iterator[None]:
        """The setting for a loop over dates. It records no gradients, unless full gradients are asked for."""
        with torch.set_grad_enabled(self._tracks_all), held_weights(self.value, self.martingale):
            yield

    def _steering(self, segment: Equation, point: Point, weights: Tensor, shifted: bool) -> Steering:
        assert self.martingale is not None
        y = point.value
        if not shifted and not self.dependence.forward_uses_z:
            return Steering(y)
        z = self.martingale.z(segment, point, weights)
        if not shifted:
            return Steering(y, z)
        gradient = self.martingale.gradient(weights) if self.dependence.forward_uses_z else None

        def hamiltonian(trial: Tensor) -> Tensor:
            moved = point._replace(z=trial)
            driver = segment.driver(moved)
            return driver if gradient is None else driver + (gradient * segment.drift(moved).unsqueeze(1)).sum(2)

        theta = slopes(hamiltonian, z)[0].diagonal(dim1=1, dim2=2).mean(2)
        if self.dependence.diffusion_uses_z and gradient is not None:
            # A change in the gradient reaches Z through the diffusion too, about as much as the gradient itself does.
            direct = z_from_gradient(segment.diffusion(point), gradient)
            theta = theta * (z.norm(dim=(1, 2)) / direct.norm(dim=(1, 2)).clamp(min=1e-20)).unsqueeze(1)
        return Steering(y, z, theta * (self.largest_shift / theta.norm(dim=1, keepdim=True)).clamp(max=1))

    def _increments(self, equation: Equation, rollout: Rollout, y: Tensor, inputs: Tensor) -> Increment:
        """The martingale on all dates. `y` and `inputs` lead with (steps, batch), and so do the results."""
        t, x, martingale, pieces = equation.dates(y.shape[1])[:-1], rollout.x[:-1], self.martingale, []
        calls: Sequence[tuple[slice, Equation]] = equation.segments
        if martingale is not None and martingale.date_by_date:
            calls = [(slice(date, date + 1), segment) for date, segment in enumerate(equation.by_step())]
        for steps, segment in calls:
            times, states, values, seen = (field[steps].flatten(0, 1) for field in (t, x, y, inputs))
            increment = zero_increment(segment, states)
            if martingale is not None:
                shift, control = (
                    None if field is None else field[steps].flatten(0, 1) for field in (rollout.shift, rollout.control)
                )
                weights = martingale.weights(segment, times, states, seen)
                point = Point(times, states, values, control=control)
                increment = martingale(segment, point, weights, rollout.noise.on_dates(steps), shift)
            pieces.append([field.unflatten(0, (steps.stop - steps.start, y.shape[1])) for field in increment])
        return Increment(*(pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))))

    def _seen(self, equation: Equation, x: Tensor) -> Tensor:
        """The networks' inputs on all dates before maturity."""
        t = equation.dates(x.shape[1])[:-1]
        return self.inputs(equation, t.flatten(0, 1), x[:-1].flatten(0, 1)).unflatten(0, t.shape[:2])

    def _caught_up(self, path: Trajectory, lag_error: Tensor) -> Trajectory:
        """With the response that X would have had to `lag_error`, the present Y less the Y that steered it.

        Without it, each step that shares a roll-out would correct the same error again, and training would swing.
        """
        shares = path.t[:, :1].diff(dim=0) * (self.feedback / path.equation.maturity)
        return replace(path, driver=path.driver - shares * lag_error.detach())

    def _assemble(
        self, equation: Equation, rollout: Rollout, y: Tensor, increment: Increment, driver: Tensor | None = None
    ) -> Trajectory:
        t, x = equation.dates(y.shape[1]), rollout.x
        terminal = equation.terminal(x[-1])
        points = Point(t[:-1], x[:-1], y, increment.z, increment.jump_term, control=rollout.control)
        with torch.set_grad_enabled(self._tracks_all):
            if driver is None:
                driver = over_dates(equation, _driven, points)
        operator = None
        if equation.calendar.changes_value:
            with torch.no_grad():
                operator = operator_along(equation, States(x, rollout.noise, rollout.arrived), points)
            driver = operator.accrued(driver)
        driver = driver if rollout.shift is None else driver - increment.excess
        path = Trajectory(
            t, x, y, terminal, driver, increment.martingale, increment.penalty,
            equation, rollout.noise, increment.z, increment.jump_term, rollout.shift, rollout.arrived,
            control=rollout.control,
        )  # fmt: skip
        return path if operator is None else path.settled(operator, self.floor)


def _driven(segment: Equation, point: Point) -> Tensor:
    return segment.driver(point) * segment.dt


def _stacked(by_date: Sequence[Tensor | None]) -> Tensor | None:
    known = [field for field in by_date if field is not None]
    return torch.stack(known) if known else None


class ValueScheme(BackwardScheme):
    """Y is the value network's, on every date."""

    def roll(self, equation: Equation, noise: Noise, shifted: bool = True) -> Rollout:
        return self._roll(equation, noise, shifted, held_for=1)

    def _roll(self, equation: Equation, noise: Noise, shifted: bool, held_for: int) -> Rollout:
        """Where the networks only shift the paths, each shift may be held for several dates."""
        shifted, held_for = shifted and self.largest_shift > 0, 1 if self.dependence.coupled else held_for
        baseline = self.value.baseline(equation).unbind()
        shifts: list[Tensor | None] = []
        values: list[Tensor] = []

        def feedback(date: int, segment: Equation, point: Point, step: StepNoise) -> Steering:
            if date % held_for:
                shifts.append(shifts[-1])
                return Steering(values[-1], shift=shifts[-1])
            t, x = point.t, point.x
            inputs = self.inputs(segment, t, x)
            steering = Steering(self.value(inputs, baseline[date]))
            if self.martingale is not None and (shifted or self.dependence.forward_uses_z):
                weights = self.martingale.weights(segment, t, x, inputs)
                steering = self._steering(segment, point._replace(y=steering.y), weights, shifted)
            shifts.append(steering.shift)
            values.append(steering.y)
            return steering

        with self._rolling():
            states = roll_forward(equation, noise, feedback if shifted or self.dependence.coupled else None)
        return Rollout(*states, _stacked(shifts), _stacked(values) if held_for == 1 else None)

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        inputs, baseline = self._seen(equation, rollout.x), self.value.baseline(equation)
        y = self.value(inputs.flatten(0, 1), baseline.detach().repeat_interleave(inputs.shape[1], 0))
        y = y.unflatten(0, inputs.shape[:2])
        increment = self._increments(equation, rollout, y if self.full_gradients else y.detach(), inputs)
        path = self._assemble(equation, rollout, y, increment)
        path.y_without_levels, path.y = y, y + (baseline - baseline.detach())[:, None]
        return self._caught_up(path, y - rollout.y) if rollout.lagging and rollout.y is not None else path


class CarriedScheme(BackwardScheme):
    """Y is carried forward from a learned Y0, by Y' = Y - f dt + dM."""

    def _first(self, equation: Equation, x: Tensor) -> Tensor:
        return self.value(self.inputs(equation, torch.zeros_like(x[:, :1]), x), self.value.baseline(equation)[0])

    def _carried(self, segment: Equation, point: Point, increment: Increment) -> Tensor:
        gain = _driven(segment, point._replace(z=increment.z, jump_term=increment.jump_term))
        y = point.value - gain + increment.martingale
        y = y + increment.excess if self.largest_shift else y
        return y if self.value_range is None else y.clamp(*(bound.to(y) for bound in self.value_range))

    def roll(self, equation: Equation, noise: Noise, shifted: bool = True) -> Rollout:
        martingale, shifted = self.martingale, shifted and self.largest_shift > 0
        if not (shifted or self.dependence.coupled):
            with self._rolling():
                return Rollout(*roll_forward(equation, noise))
        assert martingale is not None
        start = equation.calendar.state_after(0, noise.initial)
        values, increments, shifts = [self._first(equation, start)], [], []
        prepared = self._stateless_by_date(equation, noise)

        def feedback(date: int, segment: Equation, point: Point, step: StepNoise) -> Steering:
            t, x = point.t, point.x
            weights = martingale.weights(segment, t, x, self.inputs(segment, t, x))
            point = point._replace(y=values[-1])
            steering = self._steering(segment, point, weights, shifted)
            increments.append(martingale(segment, point, weights, step, steering.shift, next(prepared, None)))
            values.append(self._carried(segment, point, increments[-1]))
            shifts.append(steering.shift)
            return steering

        complete = self.full_gradients or not torch.is_grad_enabled()
        with self._rolling():
            states = roll_forward(equation, noise, feedback)
            y = torch.stack(values[:-1])
        increment = Increment(*map(torch.stack, zip(*increments, strict=True))) if complete else None
        return Rollout(*states, _stacked(shifts), y, increment)

    def _stateless_by_date(self, equation: Equation, noise: Noise) -> Iterator[Sequence[Tensor | None]]:
        """Nothing for Cox jumps, whose counts are not known yet."""
        assert self.martingale is not None
        if not any(source.law.state_dependent for source in equation.sources):
            for steps, segment in equation.segments:
                count = steps.stop - steps.start
                columns = self.martingale.stateless_columns(segment, noise.on_dates(steps))
                by_date = [[None] * count if block is None else block.chunk(count) for block in columns]
                yield from ([block[date] for block in by_date] for date in range(count))

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        x, y, increment = rollout.x, rollout.y, rollout.increment
        first = self._first(equation, x[0])
        if increment is None:
            # Without coupling the martingale does not read Y, which is not known yet.
            known = first.new_zeros(equation.steps, *first.shape) if y is None else y
            increment = self._increments(equation, rollout, known, self._seen(equation, x))
        if y is None:
            values = [first]
            steps = zip(equation.by_step()[:-1], equation.dates(len(first)), x, *increment, strict=False)
            with self._rolling():
                for segment, t, state, *fields in steps:
                    values.append(self._carried(segment, Point(t, state, values[-1]), Increment(*fields)))
            y = torch.stack(values)
        path = self._assemble(equation, rollout, torch.cat([first[None], y[1:]]), increment)
        if not rollout.lagging or rollout.y is None:
            return path
        with torch.no_grad():
            gains = path.martingale - path.driver
            lag_error = first + running_sums(gains) - gains - y
        return self._caught_up(path, lag_error)
