"""The corrected value of fresh paths: on the trained grid, on finer ones, and in larger groups of players."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.grid import Grid
from ..simulation.batches import ESTIMATE, Noise, coarsened, draw_noise
from ..solvers.fitted import FittedModel
from ..solvers.trajectory import Trajectory
from .adjoint import linearise
from .critic import Critic
from .curvature import likely_errors, second_differences
from .steering import SteeringCost
from .symptoms import Symptoms, examine
from .tally import Tally

_PATHS = 2048
# So many batches are examined for symptoms, which takes about as long as the rest.
EXAMINED = 8
# The calls on a date cost about as much as this many paths do.
_CALL = 400
# The bias of a mean field is measured with this many times the particles.
MORE_PARTICLES = 4


class Sampler:
    """Makes the tallies. Each batch's noise is named by the seed, the tally and the batch's number.

    Attributes:
        symptoms: Those of the first batches on the trained grid.
        curvatures: For each grid, and its first batches: the size (k,) of the second-order terms.
    """

    def __init__(self, model: FittedModel, seed: int) -> None:
        self._model, self._seed = model, seed
        self.equation = self._with_followers(model.equation)
        self.symptoms: list[Symptoms] = []
        self.curvatures: dict[Grid, list[Tensor]] = {}
        self._y0 = None if self.equation.mean_field is None else model.first_continuation
        self.critic: Critic | None = None
        if model.dependence.coupled:
            plain = model.equation
            noise = draw_noise(plain, model.sizes.evaluation_batch(plain, 256), seed, 0, 0, ESTIMATE)
            self.critic = Critic(model, model.paths(plain, noise))
        steered = model.dependence.forward_uses_z
        self.steering = SteeringCost(model, self.critic) if self.critic is not None and steered else None

    def _with_followers(self, equation: Equation, factor: int = 1) -> Equation:
        """Y0 is wanted at the initial state. If a population starts elsewhere, as many again follow from there."""
        if (group := equation.population) is None:
            return equation
        players = group.counted * factor
        followed = equation.problem.initial_distribution is not None
        return equation.with_population(group._replace(size=players * (1 + followed), counted=players))

    def noise(self, equation: Equation, batch: int, tally: int, number: int) -> Noise:
        return draw_noise(equation, batch, self._seed, tally, number, ESTIMATE, fixed_start=True)

    def _batches(self, equation: Equation, number: int) -> tuple[int, int]:
        """The paths that the networks see in one call, and those rolled out at once: more, as a tally grows."""
        batch = self._model.sizes.evaluation_batch(equation, _PATHS)
        most = 1 if number < EXAMINED else 4 if number < 3 * EXAMINED else 16
        return batch, batch * self._model.sizes.rolled_together(equation, batch, most)

    def _paths(self, equation: Equation, noise: Noise, batch: int) -> Iterator[Trajectory]:
        rollout = self._model.tracer.roll(equation, noise)
        for first in range(0, len(noise.initial), batch):
            yield self._model.tracer.trace(equation, rollout.paths(slice(first, first + batch)))

    def on_trained_grid(self) -> Tally:
        """Its quantities are the value, and the value if every other exercise date were taken away."""
        equation = self.equation

        def draw(number: int) -> tuple[Tensor, float]:
            (batch, paths), pieces = self._batches(equation, number), []
            for path in self._paths(equation, self.noise(equation, paths, 1, number), batch):
                if number < EXAMINED:
                    self.symptoms.append(examine(self._model, path))
                if self.steering is not None and number < 3 * EXAMINED:
                    self.steering.add(path)
                pieces.append(torch.stack(self._corrected(path, halved=True), 1))
            return _by_group(equation, torch.cat(pieces)), equation.steps * (paths + _CALL)

        return Tally(draw, 2)

    def on_three_grids(self) -> Tally:
        """Its quantities are the values on the trained grid, and with two and four times its steps, on shared noise."""
        levels = [self.equation]
        for factor in (2, 4):
            finer = copy.copy(self._with_followers(self._model.on(self.equation.grid.refined(factor))))
            # The stopping rule is known for the trained dates only.
            finer.calendar = finer.calendar.with_rights_of(self.equation.calendar)
            levels.append(finer)

        def draw(number: int) -> tuple[Tensor, float]:
            batch, paths = self._batches(levels[2], number)
            noises = [self.noise(levels[2], paths, 2, number)]
            for level in (levels[1], levels[0]):
                noises.insert(0, coarsened(level, noises[0]))
            values = [self._values(level, noise, batch) for level, noise in zip(levels, noises, strict=True)]
            return _columns(values), 7 * self.equation.steps * (paths + _CALL)

        return Tally(draw, 3)

    def with_more_particles(self) -> Tally:
        """Its quantities are the values in groups of the problem's size, and when several such groups are one."""
        few, many = self.equation, self._with_followers(self._model.equation, MORE_PARTICLES)
        assert few.population is not None
        players, kinds = few.population.counted, few.population.size // few.population.counted

        def draw(number: int) -> tuple[Tensor, float]:
            batch, paths = self._batches(many, number)
            # Each small group takes its share of the large group's players, and of its followers.
            order = torch.arange(paths, device=few.start.device).view(-1, kinds, MORE_PARTICLES, players)
            noise, order = self.noise(many, paths, 3, number), order.transpose(1, 2).flatten()
            split = replace(noise.mapped(lambda field: field[:, order]), initial=noise.initial[order])
            small = self._values(few, split, batch).unflatten(0, (-1, MORE_PARTICLES)).mean(1)
            return _columns([small, self._values(many, noise, batch)]), 2 * few.steps * (paths + _CALL)

        return Tally(draw, 2)

    def _values(self, equation: Equation, noise: Noise, batch: int) -> Tensor:
        pieces = [torch.stack(self._corrected(path), 1) for path in self._paths(equation, noise, batch)]
        return _by_group(equation, torch.cat(pieces))

    def _corrected(self, path: Trajectory, halved: bool = False) -> list[Tensor]:
        """Each path's corrected Y0, and a control of mean zero. `halved` adds the second quantity between them."""
        model, dependence = self._model, self._model.dependence
        if model.martingale is not None and not model.martingale.centred:
            # A learned compensator leaves the martingale with a mean, so it cannot serve as a control variate.
            path = replace(path, martingale=torch.zeros_like(path.martingale))
        adjoint, second_order = linearise(model, path, self.critic), torch.zeros_like(path.y)
        if dependence.nonlinear or dependence.coupled:
            seen = torch.stack([symptoms.predictable for symptoms in self.symptoms]).mean(0).abs().amax(0)
            errors, sizes = likely_errors(path, seen), self.curvatures.setdefault(path.equation.grid, [])
            if dependence.forward_uses_z or (
                dependence.nonlinear and (dependence.driver_uses_z or dependence.driver_uses_jump_term)
            ):
                second_order = second_differences(model, path, self.critic, errors, in_y=False)
            if len(sizes) < 2 * EXAMINED:
                whole = second_differences(model, path, self.critic, errors, in_y=True)
                size = second_order.abs() + (whole - second_order).abs()
                sizes.append(adjoint.carry_back(path, size, size)[0].mean(0).abs())

        def corrected(path: Trajectory) -> tuple[Tensor, Tensor]:
            residuals = path.following() - path.y + path.driver - path.martingale + second_order
            change, control = adjoint.carry_back(path, residuals, path.martingale)
            # A small group's mean strays at time 0, and the value that is wanted is at the whole population's.
            return (path.y[0] if self._y0 is None else self._y0) + change, control

        value, control = corrected(path)
        if not halved:
            return [value, control]
        calendar = path.equation.calendar
        if path.arrival is None or not calendar.always_offered:
            return [value, value, control]
        fewer = path.settled(path.arrival.with_rights_on(calendar.every_nth_date(2)), model.tracer.floor)
        return [value, corrected(fewer)[0], control]


def _by_group(equation: Equation, values: Tensor) -> Tensor:
    """In a mean field only whole groups are independent. Followers, where there are any, hold the value."""
    if (group := equation.population) is None:
        return values
    return values.unflatten(0, (-1, group.size))[:, group.counted % group.size :].mean(1)


def _columns(pairs: list[Tensor]) -> Tensor:
    """From each (paths, value and control, k), first all the values and then all the controls."""
    return torch.stack(pairs, 2).flatten(1, 2)
