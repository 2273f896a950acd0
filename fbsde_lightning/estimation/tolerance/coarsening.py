"""A coarser grid than the default, where its error is well under the tolerance. Each candidate is tried."""

from ...core.ranks import ALONE
from ...equation.grid import Grid
from ...model.fitted import FittedModel
from ..diagnostics import Diagnostics
from ..sampling.continuous_exercise import has_continuous_right, steps_in_a_period
from ..sampling.multilevel import MultilevelMean
from ..sampling.sampler import Sampler
from ..verdict import Answer, yardstick

# From the coarsest. Three grids tell the order of the error only if the first has some steps.
_FACTORS, _FEWEST_STEPS = (5, 3, 2), 10
# With fewer steps between two decisions, one sample does not show the error.
_FEWEST_IN_A_PERIOD = 4
# Of the tolerance.
_MOST_GRID_ERROR = 0.45


def coarsest_grid(model: FittedModel, seed: int, tolerance: float) -> Grid | None:
    """Only where the correction is exact for any networks, so that those of the present grid can try another."""
    structure = model.structure
    if model.refiner.why_not or structure.dependence.needs_training or model.controlled:
        return None
    if has_continuous_right(model.equation):
        return None
    for grid in map(model.grid.coarsened, _FACTORS):
        if not _FEWEST_STEPS <= grid.steps <= model.grid.steps / 2:
            continue
        too_few = structure.decisions.present and steps_in_a_period(model.on(grid)) < _FEWEST_IN_A_PERIOD
        if not too_few and _would_do(model.with_grid(grid), seed, tolerance):
            return grid
    return None


def _would_do(model: FittedModel, seed: int, tolerance: float) -> bool:
    """By a first sample. What the decisions lose is left out, since they would be trained anew."""
    with model.evaluating():
        sampler = Sampler(model, seed, quick=model.equation.mean_field is None)
        found = Diagnostics(sampler)
        if found.order != "one" or found.findings.warnings:
            return False
        value, parts = MultilevelMean(sampler, True, found.order, sampler.quick, ALONE, found.particle_order).total()
    parts = found.findings.added_to(parts, value)
    answer = Answer(value, parts, yardstick(value, parts["sampling"], found.payoff_size))
    return answer.share("grid") < _MOST_GRID_ERROR * tolerance and not found.findings.to_cure(answer, tolerance)
