"""∇u, from whichever part of a fitted model knows it best."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import differentiate, slopes
from ..equation.checks.probe import Probe
from ..equation.checks.smoothness import has_steps_along
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import z_from_gradient
from ..networks.inputs import HIGH_DIM
from ..simulation.noise_batch import ESTIMATE, SIMULATION, Noise, draw_noise
from .riccati import riccati_slopes

if TYPE_CHECKING:
    from .fitted import FittedModel

# By this share of the horizon the paths have spread enough for the network to have learned its slope.
_AHEAD = 0.4
# So many paths give a delta to a few tenths of a percent, and the mean Jacobians to a few percent.
_BATCHES, _PATHS, _RICCATI_PATHS = 16, 1024, 256


class Slopes(NamedTuple):
    """Either is None if the solver has none."""

    gradient: Tensor | None
    """∇u, (n, k, d)."""
    z: Tensor | None
    """(n, k, m)"""


class Gradient:
    """The hedge is fitted to the slope itself, so it comes first. It holds the components that the diffusion moves.

    Next is the value network's own slope. That is unknown at time 0, where the network has seen a single state, so
    there the paths are differentiated. Without either network, and in a mean field, Riccati's equation remains.
    It also serves for a component that no noise moves, along which the paths may not spread at all.
    """

    def __init__(self, model: "FittedModel", seed: int) -> None:
        self._model, self._seed = model, seed
        known = model.structure.slopes_known.to(model.spread.device)
        self._hedged = known & (model.hedge is not None and model.hedge.martingale.has_gradient)
        self._all_hedged = model.hedge is not None and model.hedge.martingale.has_gradient
        self._all_hedged &= bool(model.structure.slopes_known.all())

    def after_step(self, equation: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """What a small move of X over the step from t is worth: slopes (n, k, d) in x, and in a mean field's mean."""
        model = self._model
        if equation.mean_field is None and self._all_hedged and model.hedge is not None:
            gradient = model.hedge.martingale.gradient(model.hedge.weights(equation, t, x))
            assert gradient is not None
            return gradient, None
        times = model.equation.times
        later = torch.searchsorted(times, t[:, 0].contiguous(), right=True).clamp(max=len(times) - 1)
        if equation.mean_field is None and model.value.everywhere:
            learned = model.value.network_gradient(equation, t, x)
            if self._by_jacobians:
                unlearned = model.structure.steered_without_noise.to(x.device)
                return torch.where(unlearned, self._by_riccati[0, later], learned), None
            return learned, None
        own, total = self._by_riccati[:, later]
        return own, None if equation.mean_field is None else total - own

    def of_hedge(self, equation: Equation, point: Point) -> Slopes:
        """Those of the continuation value at a point with its y. There is a gradient only if the hedge holds it all."""
        gradient, z = self._discounted_hedge(equation, point)
        return Slopes(gradient if self._all_hedged else None, z)

    def on_date(self, equation: Equation, date: Tensor, x: Tensor, y: Tensor, on_date: Tensor | None) -> Slopes:
        """Those of `ValueFunction.on_date`, which gave y. At maturity they are the slopes of the last step."""
        value, last = self._model.value, date.clamp(max=equation.steps - 1)
        point = self._model.with_control(equation, Point(equation.times[last, None], x, y))
        gradient, z = self._discounted_hedge(equation, point) if value.everywhere else self.of_hedge(equation, point)
        if not value.has_network or (self._all_hedged and not equation.calendar.events):
            return Slopes(gradient, z)
        own = differentiate(lambda state: value.on_date(equation, last, state, on_date), x)[1]
        if own is None:
            return Slopes(gradient if self._all_hedged else None, z)
        # The hedge is that of the continuation value, and is no slope of what a date makes of that value.
        stopped = (y != value.continuation(equation, date, x)).unsqueeze(2)
        if z is not None:
            z = torch.where(stopped, z_from_gradient(equation.diffusion(point._replace(z=z)), own), z)
        # A value network knows no slope along a component that its points hardly spread over. The hedge does.
        return Slopes(own if gradient is None else torch.where(stopped | ~self._hedged, own, gradient), z)

    def with_slope_at_the_start(self, equation: Equation, date: Tensor, point: Point, found: Slopes) -> Slopes:
        """The same slopes, but with that of the paths on any row that is the initial state."""
        at_start = ((date == 0) & torch.isclose(point.x, equation.start, atol=0).all(1))[:, None, None]
        if found.gradient is None or not at_start.any() or self._pathwise is None:
            return found
        gradient = torch.where(at_start, self._pathwise, found.gradient)
        if found.z is None:
            return Slopes(gradient, None)
        z = z_from_gradient(equation.diffusion(point._replace(z=found.z)), gradient)
        return Slopes(gradient, torch.where(at_start, z, found.z))

    def _discounted_hedge(self, equation: Equation, point: Point) -> Slopes:
        if (hedge := self._model.hedge) is None or not equation.brownian_dim:
            return Slopes(None, None)
        weights = hedge.weights(equation, point.t, point.x)
        z, gradient = hedge.martingale.z(equation, point, weights), hedge.martingale.gradient(weights)
        # The network hedges Y at the end of the step, and the slopes are wanted at its start.
        [jacobian] = slopes(lambda y: equation.driver(point._replace(y=y, z=z)), point.value)
        lengths = equation.times.diff()[(point.t >= equation.times[1:-1]).sum(1), None]
        discount = 1 / (1 - lengths * jacobian.diagonal(dim1=1, dim2=2)).unsqueeze(2)
        return Slopes(None if gradient is None else gradient * discount, z * discount)

    @cached_property
    def _by_jacobians(self) -> bool:
        """Whether there are steered components without noise, and no step or stop that the Jacobians would miss."""
        structure = self._model.structure
        stops = any(not event.ends_a_period for event in structure.equation.calendar.events)
        if stops or not structure.steered_without_noise.any():
            return False
        return not has_steps_along(Probe(structure.equation, structure.sample), structure.steered_without_noise)

    @property
    def is_in_doubt(self) -> bool:
        """Whether `after_step` has no sound slope along some component that is steered."""
        return bool(self._model.structure.steered_without_noise.any()) and not self._by_jacobians

    @cached_property
    def _by_riccati(self) -> Tensor:
        model = self._model
        paths = model.sizes.evaluation_batch(model.equation, _RICCATI_PATHS)
        return riccati_slopes(
            model.paths(model.equation, draw_noise(model.equation, paths, self._seed, 0, 0, ESTIMATE))
        )

    @cached_property
    def _pathwise(self) -> Tensor | None:
        """(k, d): the derivative of E[u(t, X(t)) + ∫ f dt] in the initial state.

        None where paths cannot be differentiated, as when the state sets the chance of a jump or of a stop, and where
        the solver has a better slope of its own.
        """
        model, equation = self._model, self._model.equation
        date, spread_out = int(_AHEAD * equation.steps), equation.problem.initial_distribution is not None
        rough = equation.calendar.events or any(source.law.state_dependent for source in equation.sources)
        # A fit of the equation for u looks on both sides of the initial state.
        knows_better = spread_out or not model.follows_paths or (self._all_hedged and equation.dim > HIGH_DIM)
        possible = date and model.value.everywhere and not model.structure.dependence.needs_z
        if rough or knows_better or equation.mean_field or not possible:
            return None

        def value_from(noise: Noise, start: Tensor) -> Tensor:
            path = model.paths(equation, replace(noise, initial=start), shifted=False, tracked=True)
            return path.y[date] + path.driver[:date].sum(0)

        found = []
        for index in range(_BATCHES):
            noise = draw_noise(equation, model.sizes.evaluation_batch(equation, _PATHS), 0, 1, index, SIMULATION)
            if (gradient := differentiate(partial(value_from, noise), noise.initial)[1]) is None:
                return None
            found.append(gradient.mean(0))
        slope = torch.stack(found).mean(0)
        return slope if slope.isfinite().all() else None
