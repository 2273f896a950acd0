"""The corrected value of fresh paths: on the trained grid, on finer ones, and in larger groups of players."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from ...core.statistics import Array
from ...equation.dates.operator import times_vector
from ...equation.equation import Equation
from ...equation.grid import Grid
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...noise.poisson import capacity
from ...simulation.noise_batch import ESTIMATE, Noise, coarsened, draw_noise
from ..correction.adjoint import linearise
from ..correction.branching import branched
from ..correction.control_error import ControlError
from ..correction.duality import by_sign, duality_gaps, gap_under_the_hedge
from ..correction.guiding import Guide
from ..correction.importance import after_rare_jumps, likelihood_ratios, plan_importance
from ..correction.mark_draws import over_marks
from ..correction.regression import Regression
from ..correction.second_order import likely_errors, second_differences, through_the_diffusion
from ..correction.smoothing import UNSMOOTHED, Smoothing, smoothings
from ..path_checks import PathChecks, examine
from .continuous_exercise import THINNINGS, has_continuous_right, with_fewer_rights
from .running_mean import Batch, RunningMean, relative_size

# The most paths that the networks see in one call.
_PATHS = 2048
# So many blocks of paths are examined, and so many batches size the second-order terms.
EXAMINED = 8
# The calls on a date cost about as much as this many paths do.
_CALL = 400
# Independent streams of noise.
_FRESH, _TRAINED_GRID, _THREE_GRIDS, _PARTICLES, _CHECKS = range(5)
# The measure of predict's error takes those in between.
_REGRESSION = 2**20
# A tenth of a batch follows a rare jump, so these give the regression near a thousand paths.
_REGRESSION_BATCHES = 4
# The second-order terms are sized from a mean error, which may be larger just where the equation curves most.
_CURVATURE_DOUBT = 1.25


class Sampler:
    """Draws batches for the running means: (paths, quantities and then controls, k), and their cost.

    A batch's noise is named by the seed, its stream and the batch's number.

    Attributes:
        curvatures: For each grid, and its first batches: the size (k,) of the second-order terms.
        ordered_batches: So many batches of each kind also feed those checks, and must be drawn in order.
        least_slots: Paths have slots for at least this many jumps, so that models with other rates share their noise.
        known_sizes: Of its batches. Samplers that share their noise must share these too.
        guide: For a side of a difference, the model whose paths it may be made to meet.
    """

    def __init__(self, model: FittedModel, seed: int, quick: bool = False) -> None:
        model = model.with_held_shifts()
        self.model, self._seed, self.quick, self.least_slots = model, seed, quick, 0
        self.known_sizes: dict[tuple[object, ...], tuple[int, int]] = {}
        self.guide: Guide | None = None
        self.importance = plan_importance(model)
        self.equation = self._prepared(model.equation)
        self._finer_grids = {1: self.equation}
        self.curvatures: dict[Grid, list[Tensor]] = {}
        self._y0 = None if self.equation.mean_field is None else model.value.initial_continuation(model.equation)
        # Where X depends on Y or Z, their errors act through it too.
        self.gradient_of_u = model.gradient(seed) if model.structure.dependence.coupled else None
        steered = model.structure.dependence.forward_uses_z and model.follows_paths
        self.control_error = (
            ControlError(model, self.gradient_of_u) if self.gradient_of_u is not None and steered else None
        )
        self.ordered_batches = 3 * EXAMINED if self.control_error is not None else 2 if quick else EXAMINED

    def _prepared(self, equation: Equation, factor: int = 1) -> Equation:
        """Y0 is wanted at the initial state. If a population starts elsewhere, as many again follow from there."""
        if (group := equation.population) is None:
            return equation.with_tilts(self.importance.tilts) if self.importance.active else equation
        players = group.counted * factor
        followed = equation.problem.initial_distribution is not None
        return equation.with_population(group._replace(size=players * (1 + followed), counted=players))

    def noise(self, equation: Equation, batch: int, stream: int, number: int, stratified: bool = True) -> Noise:
        keys = (self._seed, stream, number, ESTIMATE)
        return draw_noise(
            equation, batch, *keys, stratified=stratified, fixed_start=True, shared=True, least_slots=self.least_slots
        )

    def _sizes(self, equation: Equation, number: int, first_paths: int = _PATHS, calls: int = 1) -> tuple[int, int]:
        """The paths that the networks see in one call, and those rolled out at once: more, as the sample grows."""
        sizes, most = self.model.sizes, min(first_paths, _PATHS) if self.quick and number < 2 else _PATHS
        batch, together = sizes.evaluation_batch(equation, most), calls * relative_size(number)
        found = batch, batch * sizes.rolled_together(equation, batch, together)
        return self.known_sizes.setdefault((equation.steps, equation.population, most, together), found)

    @cached_property
    def path_checks(self) -> list[PathChecks]:
        """Of paths like those of training, whose jumps are not tilted."""
        equation = self.equation.with_tilts(())
        block = self.model.sizes.evaluation_batch(equation, min(_PATHS, 128 if self.quick else 1024))
        together, found = self.model.sizes.rolled_together(equation, block, EXAMINED), []
        for number in range(-(-EXAMINED // together)):
            noise = self.noise(equation, block * together, _CHECKS, number)
            found += [examine(self.model, path) for path in self.model.batches(equation, noise, block)]
        return found

    @cached_property
    def first_paths(self) -> Trajectory:
        """The first batch on the trained grid, which the checks look at too."""
        [paths] = self._paths(self.equation, 0)
        return paths

    def _paths(
        self, equation: Equation, number: int, fresh: bool = False, smoothing: Smoothing = UNSMOOTHED
    ) -> Iterator[Trajectory]:
        batch, paths = self._sizes(equation, number)
        noise = self.noise(equation, paths, _FRESH if fresh else _TRAINED_GRID, number)
        return self.model.batches(equation, self._smoothed(equation, noise, smoothing), batch)

    @property
    def smoothings(self) -> list[Smoothing]:
        if self.regression is not None or self.control_error is not None:
            return []
        return smoothings(self.model, self.equation, self.guide is not None, self._shares_draws)

    @property
    def _shares_draws(self) -> bool:
        return self.guide is not None and self.guide.same_terms

    @cached_property
    def as_guide(self) -> Guide:
        """For sides that differ from this model in their start alone."""
        return Guide(self.model, self.finer, same_terms=True)

    def _smoothed(self, equation: Equation, noise: Noise, smoothing: Smoothing) -> Noise:
        return self.guide.noise_for(equation, noise) if smoothing.guided and self.guide is not None else noise

    def _feeds_the_checks(self, number: int, smoothing: Smoothing) -> bool:
        # The first batches of several smoothings are drawn side by side.
        return number < self.ordered_batches and (number > 0 or smoothing == UNSMOOTHED)

    def on_trained_grid(self, number: int, smoothing: Smoothing = UNSMOOTHED, fresh: bool = False) -> Batch:
        """The quantities are the value, and the values if a continuous right held on every second or fourth date."""
        equation, pieces = self.equation, []
        checked = self._feeds_the_checks(number, smoothing) and not fresh
        # The counts of Cox jumps could not be shared among the sides of a difference.
        redrawn = equation.sources and not any(source.law.state_dependent for source in equation.sources)
        is_first = not (number or fresh or smoothing.guided)
        for path in [self.first_paths] if is_first else self._paths(equation, number, fresh, smoothing):
            if self.control_error is not None and checked:
                self.control_error.add(path)
            pieces.append(self.corrected(path, THINNINGS, checked, smoothing, self.least_slots if redrawn else None))
        cost = (equation.steps + smoothing.cost(equation, self._shares_draws)) * (sum(map(len, pieces)) + _CALL)
        return _by_group(equation, torch.cat(pieces)), cost

    def finer(self, factor: int) -> Equation:
        if factor not in self._finer_grids:
            finer = self._prepared(self.model.on(self.model.grid.refined(factor)))
            # The stopping rule is known for the trained dates only.
            self._finer_grids[factor] = finer.with_exercise_dates_of(self.equation)
        return self._finer_grids[factor]

    def on_three_grids(self, number: int, ratio: int, smoothing: Smoothing = UNSMOOTHED) -> Batch:
        """The quantities are the values on the trained grid and on two finer ones, on shared noise.

        Each grid has `ratio` times the steps of the one before, where `ratio` is a power of two.
        """
        factor = ratio**2
        # The networks see fewer paths in a call on a longer grid, but its roll-out would then be bound by its calls.
        _, paths = self._sizes(self.finer(factor), number, first_paths=512, calls=factor // 4)
        noise = self.noise(self.finer(factor), paths, _THREE_GRIDS, number)
        values: list[Tensor] = []
        for wanted in (ratio**2, ratio, 1):
            while factor > wanted:
                factor //= 2
                noise = coarsened(self.finer(factor), noise)
            equation = self.finer(factor)
            batch = self.model.sizes.evaluation_batch(equation, _PATHS)
            checked = self._feeds_the_checks(number, smoothing)
            values.insert(
                0, self.values(equation, self._smoothed(equation, noise, smoothing), batch, checked, smoothing)
            )
        points = (1 + ratio + ratio**2) * self.equation.steps + 3 * smoothing.cost(self.equation, self._shares_draws)
        return _columns(values), points * (paths + _CALL)

    def with_more_particles(self, number: int, ratio: int) -> Batch:
        """The quantities are the values of the same players, in groups of the problem's size and of two larger ones."""
        largest = self._prepared(self.model.equation, ratio**2)
        assert largest.population is not None
        kinds = largest.population.size // largest.population.counted
        batch, paths = self._sizes(largest, number)
        noise, values = self.noise(largest, paths, _PARTICLES, number), []
        for parts in (ratio**2, ratio, 1):
            # Each small group takes its share of the large group's players, and of its followers.
            order = torch.arange(paths, device=largest.start.device)
            order = order.view(-1, kinds, parts, largest.population.counted // parts).transpose(1, 2).flatten()
            split = replace(noise.mapped(partial(torch.index_select, dim=1, index=order)), initial=noise.initial[order])
            found = self.values(self._prepared(self.model.equation, ratio**2 // parts), split, batch)
            values.append(found.unflatten(0, (-1, parts)).mean(1))
        return _columns(values), 3 * largest.steps * (paths + _CALL)

    def values(
        self, equation: Equation, noise: Noise, batch: int, checked: bool = False, smoothing: Smoothing = UNSMOOTHED
    ) -> Tensor:
        """(paths, 2, k): the corrected value and its control."""
        pieces = [self.corrected(path, (), checked, smoothing) for path in self.model.batches(equation, noise, batch)]
        return _by_group(equation, torch.cat(pieces))

    @cached_property
    def regression(self) -> Regression | None:
        """Only where there are rare jumps, and something reads Y after them."""
        structure, equation = self.model.structure, self.equation
        if not (self.importance.active and (structure.dependence.needs_training or structure.decisions.present)):
            return None
        if not after_rare_jumps(self.first_paths).any():
            return None
        batch = self.model.sizes.evaluation_batch(equation, _PATHS)
        noises = (self.noise(equation, batch, _REGRESSION, number) for number in range(_REGRESSION_BATCHES))
        regression = Regression(self.model, (self.model.paths(equation, noise) for noise in noises))
        return regression if regression.is_fitted else None

    def as_corrected(self, path: Trajectory) -> Trajectory:
        """With the values and the martingale from which the Newton step starts."""
        path = self.model.without_a_biased_hedge(path)
        return path if self.regression is None else self.regression.put_into(path)

    def gaps(self, inner_draws: float, factor: int = 1) -> RunningMean:
        """What the learned decisions lose, upward and downward, on a grid with `factor` times the steps.

        The dual's few paths would miss a decision that the pilot's have missed. The value's own paths then measure it.
        """
        equation = self.finer(factor)
        if self.model.structure.observed_decisions.present:
            return duality_gaps(self.model, equation.with_tilts(()), self.gradient_of_u, self._seed, inner_draws)

        def gap(path: Trajectory) -> Tensor:
            discount, ratios = linearise(self.model, path, self.gradient_of_u).discount, likelihood_ratios(path)
            return gap_under_the_hedge(path, discount if ratios is None else discount * ratios[..., None])

        def draw(number: int) -> Batch:
            gaps = torch.cat([gap(self.as_corrected(path)) for path in self._paths(equation, number)])
            return _by_group(equation, by_sign(gaps)), equation.steps * (len(gaps) + _CALL)

        return RunningMean(draw, 2)

    def corrected(
        self,
        path: Trajectory,
        thinnings: tuple[int, ...],
        checked: bool,
        smoothing: Smoothing,
        slots: int | None = None,
    ) -> Tensor:
        """(paths, 2 + thinnings, k): each path's corrected Y0, that with fewer rights, and a control variate."""
        model, path, ratios = self.model, self.as_corrected(path), likelihood_ratios(path)
        increments = path.martingale if ratios is None else path.martingale * ratios
        adjoint = linearise(model, path, self.gradient_of_u).weighted(ratios)
        second_order, size = self._second_order_terms(path, checked)
        if self.regression is not None:
            # A check of their own measures these terms after a rare jump.
            usual = ~after_rare_jumps(path)[:-1]
            second_order, size = second_order * usual, None if size is None else size * usual
        if size is not None:
            total = adjoint.carry_back(path, size, size if ratios is None else size * ratios)[0]
            self.curvatures.setdefault(path.equation.grid, []).append(total.mean(0).abs())

        by_draws: Tensor | float = 0.0
        if (added := self._added_by_draws(path, smoothing, ratios, slots)) is not None:
            of_residuals, of_martingale = added
            increments = increments + of_martingale
            by_draws = adjoint.carry_back(path, of_residuals, times_vector(adjoint.discount, of_residuals))[1]

        def value_and_control(path: Trajectory) -> tuple[Tensor, Tensor]:
            residuals = path.unweighted_residuals() + second_order
            change, control = adjoint.carry_back(path, residuals, increments)
            # A small group's mean strays at time 0, and the value that is wanted is at the whole population's.
            return (path.y[0] if self._y0 is None else self._y0) + change + by_draws, control

        value, control = value_and_control(path)
        thinned = [value] * len(thinnings)
        if has_continuous_right(path.equation):
            fewer = (with_fewer_rights(path, count) for count in thinnings)
            thinned = [value_and_control(path.settled(operator, model.structure.floor))[0] for operator in fewer]
        return torch.stack([value, *thinned, control], 1)

    def _added_by_draws(
        self, path: Trajectory, smoothing: Smoothing, ratios: Tensor | None, slots: int | None
    ) -> Tensor | None:
        """(2, steps, batch, k): to each step's residual, and to its martingale."""
        if smoothing.marks > 1:
            return over_marks(self.model, path, smoothing.marks)
        if not (draws := smoothing.draws(path.equation)):
            return None
        if smoothing.guided and self.guide is not None and self.guide.same_terms:
            return self.guide.branched(path, smoothing, slots)
        return branched(self.model, path, draws, ratios, slots)

    def second_order(self) -> tuple[Array, Array]:
        """The size of the second-order terms: as far as they are on the trained grid too, and what finer grids add."""
        grids, zero = sorted(self.curvatures, key=lambda grid: grid.steps), np.zeros(self.equation.value_dim)
        sizes = [torch.stack(self.curvatures[grid]).mean(0).cpu().numpy() for grid in grids]
        steering = zero if self.control_error is None else self.control_error.size().cpu().numpy()
        if len(sizes) < 3:
            return _CURVATURE_DOUBT * (sum(sizes, zero) + steering), zero
        # What no network could hedge vanishes with the step, and is no error at all.
        ratio = grids[1].steps / grids[0].steps
        limit = (sizes[0] - ratio * (ratio + 1) * sizes[1] + ratio**3 * sizes[2]) / ((ratio - 1) * (ratio**2 - 1))
        limit = limit.clip(sizes[2] / 4, sizes[2])
        on_own_grid = np.minimum(limit, sizes[0]) + steering
        return _CURVATURE_DOUBT * on_own_grid, _CURVATURE_DOUBT * (limit - sizes[0]).clip(min=0)

    @property
    def jump_slots(self) -> int:
        """The most jumps of a Poisson source that a path may hold."""
        rates = [source.law.listed_rate() for source in self.equation.sources]
        rates = [rate * (tilt.rate(0.0, 1.0) if tilt else 1) for rate, tilt in zip_longest(rates, self.equation.tilts)]
        return max((capacity(rate * self.equation.maturity) for rate in rates), default=0)

    def _second_order_terms(self, path: Trajectory, checked: bool) -> tuple[Tensor | float, Tensor | None]:
        """The second-order terms whose sign is known, and if `checked` the size of all of them."""
        dependence = self.model.structure.dependence
        reads_slopes = dependence.driver_uses_z or dependence.driver_uses_jump_term
        signed = dependence.forward_uses_z or (dependence.nonlinear and reads_slopes)
        if not dependence.needs_training or not (signed or checked):
            return 0.0, None
        predictable = torch.stack([path_checks.predictable for path_checks in self.path_checks]).mean(0).abs().amax(0)
        errors, known = likely_errors(path, predictable), torch.zeros_like(path.y)
        if signed:
            known = second_differences(self.model, path, self.gradient_of_u, errors, in_y=False)
        if not checked:
            return known, None
        whole = second_differences(self.model, path, self.gradient_of_u, errors, in_y=True)
        size = known.abs() + (whole - known).abs()
        return known, size + through_the_diffusion(path, errors) if dependence.diffusion_uses_y else size


def _by_group(equation: Equation, values: Tensor) -> Tensor:
    """In a mean field only whole groups are independent. Followers, where there are any, hold the value."""
    if (group := equation.population) is None:
        return values
    return values.unflatten(0, (-1, group.size))[:, group.counted % group.size :].mean(1)


def _columns(pairs: list[Tensor]) -> Tensor:
    """From each (paths, value and control, k), first all the values and then all the controls."""
    return torch.stack(pairs, 2).flatten(1, 2)
