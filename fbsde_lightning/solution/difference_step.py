"""The step of a finite difference in one argument.

Y0 is smooth in an argument over moves of X that are small beside the spread of X on each date where something
happens, the maturity included. So the step is sized by its effect on those dates, and then tried against a shorter one.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.deterministic import median
from ..core.errors import InputError
from ..equation.grid import SAME_DATE, Grid
from ..estimation.derivative import STEP_EFFECT, Step
from ..estimation.first_date import FirstDate
from ..estimation.sampling.finite_difference import CENTRAL, ONE_SIDED, FiniteDifference, Stencil
from ..estimation.sampling.running_mean import RunningMean
from ..estimation.sampling.sampler import Sampler
from ..model.equations import Start
from ..model.fitted import FittedModel
from ..model.trajectory import Trajectory
from ..solvers.base import Solver
from .perturbed import INITIAL_STATE, TIME, Entry, moved

# A central step is at most this share of the argument, whose sign may matter.
_LONGEST_STEP = 0.1
# A step with less than the first share of the usual effect would magnify all other errors, so it gets the second.
_TOO_SHORT, _LONG_ENOUGH = 0.03, 0.15
# Enough to size a step's effect to a tenth.
_PROBED_PATHS = 256
# The narrowest range that holds this share of the paths. For a normal law it is half a standard deviation wide, so
# four times that is generous, and only a law with a sharp peak shortens the step.
_PEAK_SHARE, _PEAK_WIDTHS = 0.2, 4.0
# A date counts if what it does to Y varies by this share of Y's spread.
_ACTS = 1e-4
# The step is tried against a quarter of it. It passes if they agree within noise, or within this share.
_SHORTER, _AGREEMENT, _MOST_SHORTENINGS = 4, 1e-3, 3
# At 0 an argument may switch a whole term off, and the sides would not share their noise.
_NEARLY_ZERO = 1e-6
# Theta's longest step is twice this share of the wait for the first date, near which Y0 may be steep in time.
_SHARE_OF_THE_WAIT = 0.25
# Of the maturity: the least that makes a date of its own, twice over.
_JUST_AFTER = 2 * SAME_DATE
_REFUSALS = (ValueError, TypeError, AssertionError)


class Argument:
    """One real number of a fitted model's problem."""

    def __init__(self, solver: Solver, model: FittedModel, entry: Entry, seed: int) -> None:
        self._solver, self._model, self._entry, self._seed = solver, model, entry, seed

    @property
    def _moves_the_present(self) -> bool:
        return self._entry.moves_the_start and self._entry.name == TIME

    def side(self, stencil: Stencil, node: int, grid: Grid | None = None) -> FittedModel:
        """The same networks, on the problem at this node of the stencil."""
        switches_off = node == 0 and self._entry.value == 0 and min(stencil.nodes) == 0
        switches_off = switches_off and not self._moves_the_present
        return self._moved_by((_NEARLY_ZERO if switches_off else node) * stencil.step, grid)

    def _moved_by(self, change: float, grid: Grid | None = None) -> FittedModel:
        entry, problem, model = self._entry, self._solver.problem, self._model.with_grid(grid or self._model.grid)
        if not entry.moves_the_start:
            return model.with_problem(moved(problem, entry, entry.value + change))
        if entry.name == TIME:
            # What happens today is over as soon as the present moves on, so theta starts just after it.
            return model.with_present(change + _JUST_AFTER * problem.maturity, self._model.grid.knots[1])
        state = problem.initial_state.tolist()
        state[entry.index or 0] += change
        model = model.with_start(Start(0.0, tuple(state)))
        if FirstDate(model.equation).outside:
            raise InputError("the initial state would leave the domain")
        return model

    def choose_step(self, order: int) -> Step:
        stencil, effect = self._allowed(order)
        for shortenings in range(_MOST_SHORTENINGS + 1):
            if (settles := self._agrees_with_a_shorter_step(stencil)) or shortenings == _MOST_SHORTENINGS:
                break
            stencil, effect = stencil._replace(step=stencil.step / _SHORTER), effect / _SHORTER
        return Step(stencil, effect, self._rounding(stencil), settles)

    def _rounding(self, stencil: Stencil) -> float:
        return torch.finfo(self._model.spread.dtype).eps * abs(self._entry.value / stencil.step)

    def _allowed(self, order: int) -> tuple[Stencil, float]:
        """A central stencil if both sides allow it, with a shorter step if need be, and else a one-sided one."""
        entry, refusal = self._entry, None
        if self._moves_the_present:
            until_the_first_date = self._model.grid.knots[1]
            return Stencil(ONE_SIDED[order], _SHARE_OF_THE_WAIT * until_the_first_date / (order + 1), order), 1.0
        if entry.name == INITIAL_STATE:
            pilot = self._solver.pilot
            step = STEP_EFFECT * float(pilot.move_scale[entry.index or 0])
            keeps_its_sign = bool((pilot.x[:, entry.index] * entry.value > 0).all())
            step = min(step, _LONGEST_STEP * abs(entry.value)) if keeps_its_sign else step
        else:
            step = _LONGEST_STEP * abs(entry.value) or 0.01
        trials = [(CENTRAL, step / 4**times) for times in range(3)]
        for weights, trial in [*trials, *((ONE_SIDED, side * step / 2) for side in (1, -1))]:
            try:
                stencil = self._checked(Stencil(weights[order], trial, order))
                sized, effect = self._sized(trial)
                stencil = stencil._replace(step=sized)
                return self._lengthened(self._checked(stencil) if abs(sized) > abs(trial) else stencil, effect)
            except _REFUSALS as error:
                refusal = refusal or error
        raise InputError(f"{entry.label} cannot be moved from {entry.value:g} to either side: {refusal}")

    def _checked(self, stencil: Stencil) -> Stencil:
        """The problem must allow the outermost nodes."""
        for node in {stencil.nodes[0], stencil.nodes[-1]} - {0}:
            self.side(stencil, node)
        return stencil

    def _sized(self, step: float) -> tuple[float, float]:
        """Shorter where its effect is too large. Where the argument is 0, nothing else tells its units."""
        share, most = 1.0, 10.0 if self._entry.value == 0 and self._entry.name != INITIAL_STATE else 1.0
        for _ in range(4):
            effect = self._effect(self._moved_by(step))
            factor = min(STEP_EFFECT / effect, most) if effect > 0 else 1.0
            step, share = step * factor, min(effect * factor / STEP_EFFECT, 1.0) if effect > 0 else 1.0
            if 0.5 < factor < 2:
                break
        return step, 1.0 if self._entry.name == INITIAL_STATE else share

    def _lengthened(self, stencil: Stencil, effect: float) -> tuple[Stencil, float]:
        """An argument that is small for what it does, as a rate of ten basis points, moves away from zero only."""
        if effect >= _TOO_SHORT or self._entry.value == 0:
            return stencil, effect
        step = float(np.copysign(stencil.step * _LONG_ENOUGH / effect, self._entry.value))
        try:
            step, longer_effect = self._sized(step)
            return self._checked(Stencil(ONE_SIDED[stencil.order], step, stencil.order)), longer_effect
        except _REFUSALS:
            return stencil, effect

    def _effect(self, other: FittedModel) -> float:
        """How far the paths have moved where it matters, or the mean of Y, in their spreads."""
        with self._model.evaluating():
            samplers = [Sampler(model, self._seed) for model in (self._model, other)]
            slots, found = max(sampler.jump_slots for sampler in samplers), []
            batch = self._model.sizes.evaluation_batch(self._model.equation, _PROBED_PATHS)
            for sampler in samplers:
                equation, sampler.least_slots = sampler.model.equation, slots
                found.append(sampler.model.paths(equation, sampler.noise(equation, batch, 0, 0)))
            dates = _decisive_steps(found[0], other.spread)
        before, after = (path.arrived[dates].transpose(0, 1) for path in found)
        moves, noisy = median((after - before).abs()), 1e-5 * before.abs().mean(0)
        effects = [_in_units_of(moves, _peak_width(before), noisy)]
        if self._entry.name != INITIAL_STATE:
            effects.append(_in_units_of(moves[-1], before[:, -1].std(0), noisy[-1]))
            effects.append(((found[1].realised()[0] - found[0].realised()[0]).mean(0).abs() / other.spread).max())
        return float(torch.stack(effects).max().nan_to_num(1.0, 1.0))

    def _agrees_with_a_shorter_step(self, stencil: Stencil) -> bool:
        """Whether the differences over a quarter of the step, one step and two follow an error in the step squared."""
        short = stencil._replace(step=stencil.step / _SHORTER)
        lengths = (1, _SHORTER, 2 * _SHORTER)
        with self._model.evaluating():
            nodes = {node for length in lengths for node in short.scaled(length)}
            samplers = {node: Sampler(self.side(short, node), self._seed, quick=True) for node in nodes}
            difference = FiniteDifference(samplers, short)
            found = RunningMean(lambda number: difference.over_steps(lengths, number), 3).filled(1)
        # If D(h) = D + c h², then D(h) - D(h / 4) is this share of D(2h) - D(h).
        share = (1 - _SHORTER**-2) / 3
        miss, size = found.mean(1, -1 - share, share), np.abs(found.mean(0, 1, 0).value)
        rounding = 8 * torch.finfo(self._model.spread.dtype).eps * self._model.y0.abs().cpu().numpy() * difference.gain
        return not (
            np.abs(miss.value) > 1.5 * miss.margin + (_AGREEMENT + self._rounding(short)) * size + rounding
        ).any()


def _decisive_steps(path: Trajectory, spread: Tensor) -> list[int]:
    """Those that end at maturity, or on a listed date that treats some paths otherwise than the rest."""
    calendar, last = path.equation.calendar, len(path.y) - 1
    listed = {date - 1 for event in calendar.events if not event.continuous for date in event.dates if date}
    acts = (path.arrived != path.x[1:]).any(2).any(1)
    if path.operator is not None:
        after = torch.cat([path.y[1:], path.terminal[None]])
        acts |= ((path.operator.value(after) - after).std(1) > _ACTS * spread).any(1)
    return sorted({last, *(step for step in listed if acts[step])})


def _peak_width(x: Tensor) -> Tensor:
    ordered, count = x.sort(0).values, max(int(_PEAK_SHARE * len(x)), 1)
    return _PEAK_WIDTHS * (ordered[count:] - ordered[:-count]).amin(0)


def _in_units_of(moves: Tensor, spread: Tensor, least: Tensor) -> Tensor:
    """The largest. A component without noise has no say."""
    return torch.where(spread > least, moves / spread, 0).nan_to_num(0.0, 0.0, 0.0).max()
