"""u, its slopes and the decision to exercise, at any times and states."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.equation import Equation
from .fitted import FittedModel
from .simulated_paths import independent_paths
from .training_region import TrainingRegion
from .value_function import bracket, first_players

# The range of so many paths counts as what training saw.
_REGION_PATHS = 2048
# More rows than this would no longer fit the processor's cache.
_ROWS_AT_ONCE = 2**14


class _Numbers(NamedTuple):
    y: Tensor
    gradient: Tensor | None
    z: Tensor | None
    outside: Tensor


class Prediction(_Numbers):
    """What `predict` returns. It unpacks into the first four.

    Attributes:
        y: (n, k): u(t, x).
        gradient: (n, k, d): ∇u, an option's delta. None if the solver has none.
        z: (n, k, m): diffusionᵀ ∇u. None for the regression solvers, and without a Brownian motion.
        outside: (n,): True where training saw no paths, so that the numbers are an extrapolation.
        exercise: (n,): True where the right should be used now. None if there is no such right.
    """

    exercise: Tensor | None = None


class Predictor:
    """With `pathwise_start`, the slope at the initial state comes from paths, as it has since format 2."""

    def __init__(self, model: FittedModel, pathwise_start: bool = True) -> None:
        self.model, self._gradient, self._pathwise_start = model, model.gradient(), pathwise_start

    def __call__(self, t: Tensor, x: Tensor, players: Tensor | None = None) -> Prediction:
        """For times (n, 1) and states (n, d). In a mean field, `players` are the states of the others."""
        with self.model.evaluating():
            chunks = zip(t.split(_ROWS_AT_ONCE), x.split(_ROWS_AT_ONCE), strict=True)
            fields = zip(*(self._between_dates(*chunk, players) for chunk in chunks), strict=True)
            *numbers, exercise = (None if field[0] is None else torch.cat(field) for field in fields)
        prediction = Prediction._make(numbers)
        prediction.exercise = exercise
        return prediction

    def _between_dates(self, t: Tensor, x: Tensor, players: Tensor | None) -> list[Tensor | None]:
        equation = self.model.equation
        earlier, later, share = bracket(equation, t)

        def blend(first: Tensor, second: Tensor) -> Tensor:
            return first.lerp(second, share.view(-1, *[1] * (first.ndim - 1)))

        ends = self._on_dates(earlier, x, share[:, None] == 0, players), self._on_dates(later, x, None, players)
        pairs = zip(*ends, strict=True)
        y, gradient, z = (None if first is None or second is None else blend(first, second) for first, second in pairs)
        outside = self._region.outside(earlier, later, share, x)
        return [y, gradient, z, outside, self.model.value.should_exercise(equation, t, x)]

    def _on_dates(self, date: Tensor, x: Tensor, on_date: Tensor | None, players: Tensor | None) -> list[Tensor | None]:
        equation = self.model.equation
        if equation.mean_field is None:
            return self._values(equation, date, x, on_date)
        found: list[Tensor | None] = [None] * 3
        for number in date.unique().tolist():
            chosen, others = date == number, first_players(equation) if number == 0 else self._visited[number]
            among, rows = equation.among(others if players is None else players, x[chosen])
            values = self._values(among.holding_means(), date.new_full((len(rows),), number), rows, None)
            for index, field in enumerate(values):
                if field is not None:
                    known = found[index]
                    found[index] = filled = field.new_empty(len(x), *field.shape[1:]) if known is None else known
                    filled[chosen] = field[-int(chosen.sum()) :]
        return found

    def _values(self, equation: Equation, date: Tensor, x: Tensor, on_date: Tensor | None) -> list[Tensor | None]:
        y = self.model.value.on_date(equation, date, x, on_date)
        found = self._gradient.on_date(equation, date, x, y, on_date)
        if self._pathwise_start:
            found = self._gradient.with_slope_at_the_start(
                equation, date, Point(equation.times[date, None], x, y), found
            )
        return [y, *found]

    @cached_property
    def _visited(self) -> Tensor:
        paths = min(_REGION_PATHS, 8 * self.model.sizes.evaluation_batch(self.model.equation, _REGION_PATHS))
        return torch.cat([path.x for path in independent_paths(self.model, paths, 0, shifted=True)], 1)

    @cached_property
    def _region(self) -> TrainingRegion:
        return TrainingRegion(self._visited)
