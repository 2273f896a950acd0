"""The ways to take the noise out of a step in a payoff or an event. None has a bias, so the quietest is taken."""

from typing import NamedTuple

import torch

from ...equation.equation import Equation
from ...model.fitted import FittedModel
from .mark_draws import scalar_marks

# In points of a path. At maturity a draw needs no network.
_DRAW_AT_MATURITY, _DRAW_ON_A_DATE, _DRAW_OF_A_MARK, _GUIDED_STEP = 0.4, 0.6, 0.8, 0.5
# What a draw costs more if its jumps are drawn too.
_DRAW_OF_JUMPS = 0.4
# The guide's draws serve at least two sides, and as a rule more than one derivative.
_SHARERS = 4
# Guiding solves a system of this size on each step of each path.
_MOST_BROWNIAN = 8
_MARKS = 8


class Smoothing(NamedTuple):
    at_maturity: int = 1
    """How many draws the last step gets; see `branching.py`."""
    on_dates: int = 1
    """The same for each step before a listed date."""
    guided: bool = False
    """Whether the sides of a difference meet on those dates; see `guiding.py`."""
    marks: int = 1
    """How many marks each jump gets, in the place of those draws; see `mark_draws.py`."""
    jumps: float = 0.0
    """How many such jumps a path has on average, for the cost."""

    def draws(self, equation: Equation) -> dict[int, int]:
        """By the step's number, where there are several."""
        counts = dict.fromkeys(decisive_steps(equation), self.on_dates) | {equation.steps - 1: self.at_maturity}
        return {step: count for step, count in counts.items() if count > 1}

    def cost(self, equation: Equation, in_the_start: bool = False) -> float:
        """What it adds to one path, in points."""
        costs = {equation.steps - 1: _DRAW_AT_MATURITY}
        draws = self.draws(equation)
        of_draws = sum(count * costs.get(step, _DRAW_ON_A_DATE) for step, count in draws.items())
        of_draws += _DRAW_OF_JUMPS * sum(draws.values()) * bool(equation.sources)
        of_draws += _DRAW_OF_A_MARK * self.marks * self.jumps
        if self.guided and in_the_start:
            return (equation.steps + of_draws) / _SHARERS + _GUIDED_STEP * (decisive_steps(equation)[0] + 1)
        return of_draws + self.guided * _GUIDED_STEP * equation.steps


UNSMOOTHED = Smoothing()


def decisive_steps(equation: Equation) -> list[int]:
    """Those that end at maturity or on a listed date."""
    listed = (date for event in equation.calendar.events if not event.continuous for date in event.dates)
    return sorted({date - 1 for date in (*listed, equation.steps) if date})


def smoothings(model: FittedModel, equation: Equation, in_a_difference: bool, in_the_start: bool) -> list[Smoothing]:
    """Those that can be had, and are worth a try. The sides of a difference in the start can share their draws."""
    count, dependence = equation.brownian_dim, model.structure.dependence
    singular = equation.mixing is not None and torch.linalg.matrix_rank(equation.mixing, rtol=1e-3) < count
    costly_hedge = model.hedge is not None and model.hedge.martingale.date_by_date
    if equation.population is not None or not model.follows_paths or costly_hedge or singular:
        return []
    few, many = [Smoothing(16)], [Smoothing(64)]
    if model.value.everywhere and len(decisive_steps(equation)) > 1:
        few.append(Smoothing(32, 4))
        many.append(Smoothing(64, 16))
    noise_alone_moves_x = not (dependence.coupled or any(source.law.state_dependent for source in equation.sources))
    if not (in_a_difference and noise_alone_moves_x and 0 < count <= _MOST_BROWNIAN):
        found = [*few, *many]
    elif in_the_start:
        # Sides that share their draws can afford the most. Unguided ones look quiet until a rare path parts them.
        found = [Smoothing(16), many[-1]._replace(guided=True)]
    else:
        found = [*few, Smoothing(16, guided=True)]
    counts = zip(equation.sources, model.structure.jump_counts, strict=False)
    jumps = sum(count for source, count in counts if scalar_marks(source))
    if model.value.everywhere and 0 < jumps < equation.steps and not any(equation.tilts):
        found.append(Smoothing(marks=_MARKS, jumps=jumps))
    return found
