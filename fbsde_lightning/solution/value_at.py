"""u at one point with its error bar: the estimate of Y0, for the equation that starts there."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.ranks import Ranks
from ..estimation.effort import Effort
from ..estimation.estimator import Estimator
from ..estimation.verdict import ADVICE, Answer
from ..model.equations import Start
from ..solvers.base import Solver
from .fine_tuning import fine_tune, variant

_ATTEMPTS = 4
_FINE_TUNING_SHARE = 0.25


def value_from(
    solver: Solver, start: Start, effort: Effort, seed: int, ranks: Ranks, progress: Callable[[Answer], None]
) -> tuple[Answer, list[str]]:
    """The answer, and what stands against it. Where the networks are poor from there on, a copy is trained further."""
    grid = solver.stage.grid.split_at(start.time)
    if grid != solver.stage.grid and (reason := solver.equations.refiner.why_not):
        raise InputError(f"t must be one of the grid's dates, since {reason}")
    if grid.index(start.time) == grid.steps:
        return _at_maturity(solver, start), []
    own, steps = variant(solver, start=start, grid=grid), math.ceil(_FINE_TUNING_SHARE * solver.default_steps())
    for attempt in range(_ATTEMPTS):
        model = own.fitted()
        estimator = Estimator(model, seed, ranks, effort.tolerance)
        last = attempt == _ATTEMPTS - 1 or effort.out_of_time(ranks)
        answer = estimator.answer()
        # A first look is enough to tell that the networks are far off.
        if last or not ranks.agree(bool(estimator.too_short()) or answer.share("training") > effort.tolerance):
            with model.evaluating():
                answer = effort.spend(estimator.tallies, estimator.answer, progress, ranks)
            good = ranks.agree(not answer.bias > effort.allowed_bias and not estimator.too_short())
            if good or last or effort.out_of_time(ranks):
                break
        if answer.share("grid") > answer.share("training") and estimator.diagnostics.refinable:
            own.stage = replace(own.stage, grid=own.stage.grid.refined(2))
        # Ranks that stopped by their own clocks would end with different weights.
        seconds = effort.seconds_for_training(1) if ranks.count == 1 else None
        fine_tune(own, steps * 2**attempt, seed + attempt, seconds)
    return answer, estimator.causes()


def _at_maturity(solver: Solver, start: Start) -> Answer:
    with solver.evaluating():
        x = solver.equation.start.new_tensor([start.state])
        value = solver(x.new_full((1, 1), solver.problem.maturity), x)[0].cpu().double().numpy()
    return Answer(value, dict.fromkeys(ADVICE, np.zeros_like(value)), np.abs(value))
