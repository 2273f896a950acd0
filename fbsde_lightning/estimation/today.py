"""The slope of u at time 0, where a value network has seen a single state and so cannot know it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.derivatives import differentiate
from ..networks.inputs import HIGH_DIM
from ..simulation.noise_batch import SIMULATION, draw_noise
from ..solvers.base import Solver

# By this share of the horizon the paths have spread enough for the network to have learned its slope.
_AHEAD = 0.4
_BATCHES, _PATHS = 16, 1024


def slope_today(solver: Solver) -> Tensor | None:
    """(k, d): the derivative of E[u(t, X(t)) + ∫ f dt] in the initial state, along the paths.

    None where paths cannot be differentiated, as when the state sets the chance of a jump or of a stop, and where
    the solver has a better slope of its own.
    """
    equation, pilot = solver.equation, solver.pilot
    spread_out = equation.problem.initial_distribution is not None
    rough = equation.calendar.events or any(source.law.state_dependent for source in equation.sources)
    if not solver.has_value_network or solver.first_format == 1 or spread_out or rough or equation.mean_field:
        return None
    date = int(_AHEAD * equation.steps)
    hedged = solver.fitted().hedges_with_gradient
    # A fit of the equation for u looks on both sides of the initial state.
    if solver.martingale is not None and not solver.martingale.learned:
        return None
    if not date or pilot.dependence.needs_z or (hedged and equation.dim > HIGH_DIM):
        return None
    backward_scheme, found = replace(solver.backward_scheme, full_gradients=True), []
    for index in range(_BATCHES):
        noise = draw_noise(equation, solver.sizes.evaluation_batch(equation, _PATHS), 0, 1, index, SIMULATION)

        def value_from(start: Tensor) -> Tensor:
            path = backward_scheme(equation, replace(noise, initial=start), shifted=False)  # noqa: B023
            return path.y[date] + path.driver[:date].sum(0)

        if (gradient := differentiate(value_from, noise.initial)[1]) is None:
            return None
        found.append(gradient.mean(0))
    slope = torch.stack(found).mean(0)
    return slope if slope.isfinite().all() else None
