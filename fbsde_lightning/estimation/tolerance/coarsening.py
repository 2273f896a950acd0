"""A coarser grid than the default, where its error is far under the tolerance. Each candidate is tried."""

from ...equation.grid import Grid
from ...model.fitted import FittedModel
from ..value import ValueEstimator

# From the coarsest. Three grids tell the order of the error only if the first has some steps.
_FACTORS, _FEWEST_STEPS = (5, 3), 10
# Of the tolerance.
_MOST_GRID_ERROR = 0.25


def coarsest_grid(model: FittedModel, seed: int, tolerance: float) -> Grid | None:
    """Only where the correction is exact for any networks, so that those of the present grid can try another.

    Decisions rule it out too: one sample does not show the error of so few steps between two of them.
    """
    structure = model.structure
    if model.refiner.why_not or structure.dependence.needs_training or structure.decisions.present or model.controlled:
        return None
    for grid in map(model.grid.coarsened, _FACTORS):
        if _FEWEST_STEPS <= grid.steps <= model.grid.steps / 2 and _would_do(model.with_grid(grid), seed, tolerance):
            return grid
    return None


def _would_do(model: FittedModel, seed: int, tolerance: float) -> bool:
    estimator = ValueEstimator(model, seed, tolerance=tolerance)
    answer, findings = estimator.answer(), estimator.findings
    if estimator.diagnostics.order != "one" or findings.warnings or findings.to_cure(answer, tolerance):
        return False
    return answer.share("grid") < _MOST_GRID_ERROR * tolerance
