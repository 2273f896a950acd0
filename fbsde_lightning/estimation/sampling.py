"""The corrected value of fresh paths: on the trained grid, on finer ones, and in larger groups of players."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.grid import Grid
from ..simulation.batches import ESTIMATE, Noise, coarsened, draw_noise
from ..solvers.base import Solver
from ..solvers.trajectory import Trajectory
from .adjoint import linearise
from .critic import Critic
from .curvature import likely_errors, second_differences
from .symptoms import Symptoms, examine
from .tally import Tally

_PATHS = 2048
# So many batches are examined for symptoms, which takes about as long as the rest.
EXAMINED = 8
# A call on a date costs as much as this many paths do, without networks in the roll-out and with them.
_CALL, _SEQUENTIAL_CALL = 100, 400
# The bias of a mean field is measured with this many times the particles.
MORE_PARTICLES = 4


class Sampler:
    """Makes the tallies. Each batch's noise is named by the seed, the tally and the batch's number.

    Attributes:
        symptoms: Those of the first batches on the trained grid.
        curvatures: For each grid, and its first batches: the size (k,) of the second-order terms.
    """

    def __init__(self, solver: Solver, seed: int) -> None:
        self._solver, self._seed = solver, seed
        self.equation = self._with_followers(solver.equation)
        self.symptoms: list[Symptoms] = []
        self.curvatures: dict[Grid, list[Tensor]] = {}
        self.critic: Critic | None = None
        if solver.pilot.dependence.coupled:
            plain = solver.equation
            noise = draw_noise(plain, solver.sizes.evaluation_batch(plain, 256), seed, 0, 0, ESTIMATE)
            self.critic = Critic(solver, solver.tracer(plain, noise))

    def _with_followers(self, equation: Equation, factor: int = 1) -> Equation:
        """Y0 is wanted at the initial state. Where a population starts elsewhere, as many again follow it from there."""
        if (group := equation.population) is None:
            return equation
        players = group.counted * factor
        followed = equation.problem.initial_distribution is not None
        return equation.with_population(group._replace(size=players * (1 + followed), counted=players))

    def noise(self, equation: Equation, batch: int, tally: int, number: int) -> Noise:
        return draw_noise(equation, batch, self._seed, tally, number, ESTIMATE, fixed_start=True)

    def _batch(self, equation: Equation) -> int:
        return self._solver.sizes.evaluation_batch(equation, _PATHS)

    def _cost(self, steps: int, batch: int) -> float:
        return steps * (batch + (_SEQUENTIAL_CALL if self._solver.tracer.sequential else _CALL))

    def on_trained_grid(self) -> Tally:
        """Its quantities are the value, and the value if every other exercise date were taken away."""
        equation, batch = self.equation, self._batch(self.equation)

        def draw(number: int) -> Tensor:
            path = self._solver.tracer(equation, self.noise(equation, batch, 1, number))
            if number < EXAMINED:
                self.symptoms.append(examine(self._solver, path))
            return _by_group(equation, torch.stack(self._corrected(path, halved=True), 1))

        return Tally(draw, 2, self._cost(equation.steps, batch))

    def on_three_grids(self) -> Tally:
        """Its quantities are the values on the trained grid, and with two and four times its steps, on shared noise."""
        levels = [self.equation]
        for factor in (2, 4):
            finer = copy.copy(self._with_followers(self._solver.equation_on(self.equation.grid.refined(factor))))
            # The stopping rule is known for the trained dates only.
            finer.exercise = self.equation.exercise
            levels.append(finer)
        batch = self._batch(levels[-1])

        def draw(number: int) -> Tensor:
            noises = [self.noise(levels[2], batch, 2, number)]
            for level in (levels[1], levels[0]):
                noises.insert(0, coarsened(level, noises[0]))
            return _columns([self._values(*pair) for pair in zip(levels, noises, strict=True)])

        return Tally(draw, 3, self._cost(7 * self.equation.steps, batch))

    def with_more_particles(self) -> Tally:
        """Its quantities are the values in groups of the problem's size, and when several such groups are one."""
        few, many = self.equation, self._with_followers(self._solver.equation, MORE_PARTICLES)
        assert few.population is not None and many.population is not None
        batch, players = self._batch(many), few.population.counted
        # Each small group takes its share of the large group's players, and of its followers.
        order = torch.arange(batch).view(-1, few.population.size // players, MORE_PARTICLES, players)
        order = order.transpose(1, 2).flatten().to(few.start.device)

        def draw(number: int) -> Tensor:
            noise = self.noise(many, batch, 3, number)
            split = replace(noise.mapped(lambda field: field[:, order]), initial=noise.initial[order])
            small = self._values(few, split).unflatten(0, (-1, MORE_PARTICLES)).mean(1)
            return _columns([small, self._values(many, noise)])

        return Tally(draw, 2, self._cost(2 * few.steps, batch))

    def _values(self, equation: Equation, noise: Noise) -> Tensor:
        return _by_group(equation, torch.stack(self._corrected(self._solver.tracer(equation, noise)), 1))

    def _corrected(self, path: Trajectory, halved: bool = False) -> list[Tensor]:
        """Each path's corrected Y0, and a control of mean zero. `halved` adds the second quantity between them."""
        solver, dependence = self._solver, self._solver.pilot.dependence
        if solver.martingale is not None and not solver.martingale.centred:
            # A learned compensator leaves the martingale with a mean, so it cannot serve as a control variate.
            path = replace(path, martingale=torch.zeros_like(path.martingale))
        adjoint, bent = linearise(solver, path, self.critic), torch.zeros_like(path.y)
        if dependence.nonlinear or dependence.coupled:
            seen = torch.stack([symptoms.predictable for symptoms in self.symptoms]).mean(0).abs().amax(0)
            errors, sizes = likely_errors(path, seen), self.curvatures.setdefault(path.equation.grid, [])
            if dependence.forward_uses_z or (
                dependence.nonlinear and (dependence.driver_uses_z or dependence.driver_uses_jump_term)
            ):
                bent = second_differences(solver, path, self.critic, errors, in_y=False)
            if len(sizes) < EXAMINED // 2:
                whole = second_differences(solver, path, self.critic, errors, in_y=True)
                sizes.append(((bent.abs() + (whole - bent).abs()) * path.reach()).sum(0).mean(0))

        def corrected(path: Trajectory) -> tuple[Tensor, Tensor]:
            residuals = path.following() - path.y + path.driver - path.martingale + bent
            change, control = adjoint.carry_back(path, residuals, path.martingale)
            return path.y[0] + change, control

        value, control = corrected(path)
        if not halved:
            return [value, control]
        if path.stops is None or path.equation.exercise is None or not path.equation.exercise.continuous:
            return [value, value, control]
        kept = torch.arange(len(path.y) - 1, -1, -1, device=value.device).view(-1, 1, 1) % 2 == 0
        fewer = path.stops._replace(exercised=path.stops.exercised & kept)
        return [value, corrected(replace(path, stops=fewer))[0], control]


def _by_group(equation: Equation, values: Tensor) -> Tensor:
    """In a mean field only whole groups are independent. Followers, where there are any, hold the value."""
    if (group := equation.population) is None:
        return values
    return values.unflatten(0, (-1, group.size))[:, group.counted % group.size :].mean(1)


def _columns(pairs: list[Tensor]) -> Tensor:
    """From each (paths, value and control, k), first all the values and then all the controls."""
    return torch.stack(pairs, 2).flatten(1, 2)
