"""A grid that follows a fast term may move Y by many times its spread, which training would take long to walk."""

from torch import Tensor

from ..equation.equation import Equation
from ..simulation.noise_batch import PILOT, draw_noise
from .backward_scheme import BackwardScheme
from .batch_sizes import BatchSizes
from .fitted import evaluating

# In Y's spreads. Training moves a level by so much in some tens of steps, and the paths' noise is a tenth of it.
_FAR_OFF, _PATHS = 0.5, 256


def reset_levels(scheme: BackwardScheme, equation: Equation, sizes: BatchSizes) -> None:
    """Where the value network's levels are far off on this grid, move them by a step of the secant method."""
    levels, noise = scheme.value.levels, draw_noise(equation, sizes.evaluation_batch(equation, _PATHS), PILOT)

    def errors() -> Tensor:
        return scheme.value.level_errors(scheme(equation, noise).errors().mean(1), equation)

    with evaluating(scheme.networks):
        before = errors()
        change = before * (before.abs() > _FAR_OFF)
        if not (levels.requires_grad and change.any()):
            return
        levels.sub_(change)
        # Through the driver, what the paths pay moves with the levels too.
        response = ((before - errors()) @ change / change.square().sum()).clamp(min=0.5)
        levels.add_(change - change / response)
