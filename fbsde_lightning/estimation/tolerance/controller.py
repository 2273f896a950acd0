"""The one loop: train, estimate, find the largest fault, and then add paths or plan another round."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.ranks import ALONE, Ranks
from ...simulation.memory import MAX_BATCH_BYTES
from ..estimator import Estimator
from ..verdict import ADVICE, AIM, BIAS_SHARE, USUAL_TOLERANCE, Answer, percent, relative, sampling_goal
from .budget import MOST_WORK, Budget
from .quantity import Plan, Quantity
from .remedies import Fault, Remedy, Situation

# Each pass may take four times the paths, so that so many are only reached by an error that paths do not reduce.
_MOST_PASSES = 16
# Noise alone seldom makes a part of the error look this many times the sampling error.
_BEYOND_NOISE = 1.5
# Of the tolerance. A larger bias leaves less room than the smallest sampling error that is aimed at.
_MOST_BIAS = 0.85
# Under a deadline, training may take this share of the time that is left, since the estimate needs paths too.
_TRAINING_SHARE = 0.75
# A round starts only if this many times its training still fits, and this many times the first sample of its estimate.
_TRAINING_MARGIN, _SAMPLE_MARGIN = 1.4, 2.0
# With less than this share of its training, a round may leave the networks worse than it found them.
_LEAST_ROUND = 1 / 8
# Where no round fits in the time that is left, paths are added until their error is this share of the rest.
_NEGLIGIBLE = 0.05
# Of the width that ends the work: what paths are planned for, if that is wider than the usual aim.
_JUST_INSIDE = 0.95
OUT_OF_TIME, _NO_ROOM = "max_time ran out", "max_time leaves no room for a further round"


class Progress(NamedTuple):
    answer: Answer
    further_round: tuple[Fault, Plan] | None
    """With the fault that it is for."""
    seconds: float
    """About how long the tolerance will still take. No decision reads it."""


# It hears of each improved answer, and of each further round.
Listener = Callable[[Progress], None]


class Verdict(NamedTuple):
    estimator: Estimator
    """Of the last round."""
    reason: str | None = None
    """Why the tolerance was not reached, if it was not."""
    predict_warning: str | None = None


class _Assessment(NamedTuple):
    fault: Fault | None
    """What more paths cannot cure."""
    bias: float
    goal: float
    """For the relative sampling error."""
    narrow_enough: bool
    needed: float
    """The work that the goal would take."""


class Controller:
    """All ranks run it together, and each branch follows the first rank's numbers.

    Attributes:
        history: The fault that each further round was spent on. A run that resumes passes the one that it stored.
    """

    def __init__(
        self, quantity: Quantity, budget: Budget, ranks: Ranks = ALONE, listener: Listener | None = None,
        history: list[Fault] | None = None,
    ) -> None:  # fmt: skip
        self._quantity, self._budget, self._ranks = quantity, budget, ranks
        self._listener, self.history = listener or (lambda progress: None), [] if history is None else history
        self._tolerance = budget.tolerance or USUAL_TOLERANCE

    def run(self) -> Verdict:
        return self._from(self._quantity.first_plan())

    def go_on(self, deadline: float | None) -> Verdict:
        """After a run that had no time left, with all that it has found."""
        self._budget = replace(self._budget, deadline=deadline)
        return self._from(self._judge())

    def _from(self, outcome: Plan | Verdict) -> Verdict:
        while isinstance(outcome, Plan):
            left = self._ranks.agree(self._budget.seconds_left())
            self._training = self._quantity.train(outcome, max(left, 0) * _TRAINING_SHARE if left < math.inf else None)
            started = self._estimating_since = time.monotonic()
            self._estimator = self._quantity.estimator()
            self._first_seconds, self._first_work = time.monotonic() - started, self._estimator.work
            outcome = self._judge()
        return outcome

    def _judge(self) -> Plan | Verdict:
        estimator, plan = self._estimator, self._training.plan
        reason = predict_warning = None
        # No work can make an answer right whose equation is in doubt, or whose sample misses what matters.
        hopeless = self._ranks.agree(estimator.findings.fatal)
        if self._budget.tolerance is not None and not hopeless:
            self._economise()
            # A little first, since the other parts of the error are measured with noise too.
            early_work = self._budget.early_share * self._work(plan, plan.steps)
            self._add_paths(AIM * self._tolerance / 2, estimator.work + early_work)
            if isinstance(for_predict := self._for_predict(), Plan):
                return for_predict
            if isinstance(for_the_answer := self._for_the_answer(), Plan):
                return for_the_answer
            reason, predict_warning = for_the_answer, for_predict
        self._finish_paths()
        if self._budget.tolerance is not None and self._out_of_time():
            reason = OUT_OF_TIME
        return Verdict(estimator, reason, predict_warning)

    def _for_predict(self) -> Plan | str | None:
        """A round if `predict` is rougher than was asked for, or the warning if there can be none."""
        estimator, wanted = self._estimator, self._budget.predict_tolerance
        if wanted is None:
            return None
        if (error := self._ranks.agree(estimator.relative_function_error)) is None:
            return "the error of predict could not be measured, so predict_tolerance may not be met"
        if error <= wanted:
            return None
        # Where the grid's own error is most of it, training on that grid cannot help.
        grid_error = np.abs(estimator.mean.on_trained_dates().value - estimator.mean.on_trained_grid().value)
        of_the_grid = self._ranks.agree(relative(grid_error, estimator.answer().scale) > error)
        if isinstance(planned := self._next_round(Fault("grid" if of_the_grid else "predict", error)), Plan):
            return planned
        return f"predict is typically {percent(error)} off, which is over predict_tolerance, since {planned}"

    def _for_the_answer(self) -> Plan | str | None:
        """Take the paths that are missing, or plan a round. A text says why the tolerance is out of reach."""
        estimator, budget, reason, finished = self._estimator, self._budget, None, False
        for _ in range(_MOST_PASSES):
            self._economise()
            fault, bias, goal, narrow_enough, needed = self._ranks.agree(self._assess())
            if narrow_enough and (fault is None or fault.in_interval):
                if finished:
                    return None
                self._finish_paths()
                finished = True
                continue
            if isinstance(planned := self._next_round(fault or self._cost_of_paths()), Plan):
                return planned
            reason = planned if fault else None
            if fault and bias >= self._tolerance:
                # The answer is likely to be better than its error bar, so it is worth some paths all the same.
                plan = self._training.plan
                self._add_paths(AIM * self._tolerance, estimator.work + self._work(plan, plan.last_step))
                if reason == _NO_ROOM:
                    self._confirm_if_time_is_short(math.inf)
                    self._add_paths(_NEGLIGIBLE * bias, budget.most_work, even_if_bias_dominates=True)
                if self._ranks.agree(estimator.answer().bias) >= self._tolerance:
                    return reason
                continue
            judged = estimator.work >= budget.least_work and budget.deadline is None
            if judged and needed > budget.most_work:
                return f"that would take about {needed / estimator.work:,.0f} times the paths"
            self._confirm_if_time_is_short(needed)
            # A bias that no round can cure may leave so little room that only far more paths get under the tolerance.
            last_resort = fault is not None and not narrow_enough
            if last_resort and budget.deadline is not None:
                # Time that was given is there to be used, so even a sliver of room gets its paths.
                goal = min(goal, max(_JUST_INSIDE * (self._tolerance - bias), _NEGLIGIBLE * bias))
            # In stages, since the other parts of the error become clearer as paths are added.
            self._add_paths(goal, min(budget.most_work, 4 * estimator.work), last_resort, until_narrow=not fault)
            if self._out_of_time() or (narrow_enough and fault):
                break
        return reason or "more paths did not bring the error down"

    def _assess(self) -> _Assessment:
        answer, tolerance = self._estimator.answer(), self._tolerance
        fault, bias = self._largest_fault(answer), answer.bias
        if fault is not None and self._may_be_noise(fault, answer):
            fault, bias = None, min(bias, BIAS_SHARE * tolerance / 2)
        goal = sampling_goal(tolerance, bias, aim=max(_JUST_INSIDE * self._budget.narrow_share, AIM))
        narrow_enough = answer.share() <= max(self._budget.narrow_share * tolerance, min(bias + goal, tolerance))
        return _Assessment(fault, bias, goal, narrow_enough, self._estimator.work_for(goal))

    def _cost_of_paths(self) -> Fault:
        """A large bias is mostly doubt that paths dispel, so the little room that it leaves is no reason to train."""
        bias = min(self._estimator.answer().bias, BIAS_SHARE * self._tolerance / 2)
        return Fault("sampling", self._estimator.work_for(sampling_goal(self._tolerance, bias)))

    def _largest_fault(self, answer: Answer) -> Fault | None:
        estimator, tolerance = self._estimator, self._tolerance
        if (finding := estimator.findings.to_cure(answer, tolerance)) is not None:
            # A warning has no size, but each finer grid brings its end nearer.
            return Fault("dates", finding.share or 1 / self._training.plan.grid.steps)
        if estimator.too_short():
            # It has no size to watch. This one shrinks ever more slowly, so that the rounds soon count as stalled.
            return Fault("fit", (len(self.history) + 2) ** -0.5)
        if answer.bias <= BIAS_SHARE * tolerance:
            return None
        name = max((part for part in answer.parts if part != "sampling"), key=answer.share)
        # Training on a finer grid is training too.
        if name == "training" and answer.share("grid") > max(answer.share(name) / 3, tolerance / 2):
            name = "grid"
        return Fault(name, answer.share(name), in_interval=True)

    def _may_be_noise(self, fault: Fault, answer: Answer) -> bool:
        """A part that is measured on the same noisy paths counts only once it stands out from their noise."""
        more_paths_can_tell = self._estimator.work < self._budget.most_work
        if not (fault.in_interval and fault.name in self._estimator.sampled_parts and more_paths_can_tell):
            return False
        noisy = answer.share("sampling") > max(fault.size / _BEYOND_NOISE, BIAS_SHARE * self._tolerance)
        # Where the bias dwarfs the noise, no paths would be added to tell.
        return noisy and not answer.is_sharp(0)

    # Rounds

    def _next_round(self, fault: Fault) -> Plan | str:
        """The plan for a round that cures the fault, which is then taken to be followed, or why there is none."""
        planned = self._ranks.agree(self._plan(fault))
        if isinstance(planned, Plan):
            self.history.append(fault)
            self._listener(Progress(self._estimator.answer(), (fault, planned), self._seconds_with(planned)))
        return planned

    def _seconds_with(self, plan: Plan) -> float:
        """The variance falls about as the training grows, and a path costs in proportion to its dates."""
        present = self._training.plan
        growth = plan.grid.steps / present.grid.steps * max(present.last_step, 1) / max(plan.last_step, 1)
        needed = self._estimator.work_for(sampling_goal(self._tolerance, BIAS_SHARE * self._tolerance / 2)) * growth
        training = self._training.seconds_per_work * self._work(plan, plan.steps)
        return training + self._first_seconds + needed * self._seconds_per_point

    @property
    def _seconds_per_point(self) -> float:
        return (time.monotonic() - self._estimating_since) / self._estimator.work

    def _plan(self, fault: Fault) -> Plan | str:
        remedy = next((remedy for remedy in self._quantity.remedies if fault.name in remedy.cures), None)
        if remedy is None:
            return f"only the problem can change that part: {ADVICE[fault.name]}"
        if not self._training.may_go_on or self._budget.seconds_left() < 0:
            return "it would need more training"
        earlier = [done.size for done in self.history if done.name == fault.name]
        present, first = self._training.plan, not self.history
        situation = Situation(self._quantity, present, self._estimator, self._tolerance, fault, earlier, first)
        if remedy.has_stalled(situation):
            return f"{remedy.name} no longer reduced the error"
        if len(self.history) >= self._budget.most_rounds:
            return f"{len(self.history)} further rounds were not enough"
        planned = self._affordable(remedy, situation)
        return planned if isinstance(planned, Plan) else self._affordable(remedy, replace(situation, modest=True))

    def _affordable(self, remedy: Remedy, situation: Situation) -> Plan | str:
        plan = remedy.plan(situation)
        if objection := remedy.objection(situation, plan):
            return objection
        if situation.fault.in_interval and self._paths_would_do_for(remedy.cost(situation, plan)):
            return "more paths cost less"
        if self._quantity.bytes_of_a_step(plan) > MAX_BATCH_BYTES:
            return f"a further round would pass the memory limit of {MAX_BATCH_BYTES // 2**30} GB"
        if (in_time := self._shortened_to_fit(plan, _LEAST_ROUND if situation.modest else 1 / 2)) is None:
            return _NO_ROOM
        return in_time if remedy.cost(situation, plan) < MOST_WORK else "a further round would take hours"

    def _paths_would_do_for(self, work: float) -> bool:
        """Whether so much more work on paths would bring the interval under the tolerance, with its bias as it is."""
        estimator, bias = self._estimator, self._estimator.answer().bias
        needed = estimator.work_for(sampling_goal(self._tolerance, bias))
        return bias < _MOST_BIAS * self._tolerance and needed < min(estimator.work + work, self._budget.most_work)

    def _shortened_to_fit(self, plan: Plan, least_share: float) -> Plan | None:
        """None if not even this share of its training fits in the time that is left."""
        sampling = _SAMPLE_MARGIN * self._first_seconds * plan.grid.steps / self._training.plan.grid.steps
        left, steps = self._budget.seconds_left() - sampling, plan.steps
        while _TRAINING_MARGIN * self._training.seconds_per_work * self._work(plan, steps) > left:
            steps = steps * 5 // 6
            if steps <= least_share * plan.steps:
                return None
        return replace(plan, steps=steps)

    def _work(self, plan: Plan, steps: int) -> float:
        return steps * self._quantity.work_of_a_step(plan)

    # Paths

    def _out_of_time(self) -> bool:
        return self._ranks.agree(self._budget.seconds_left() < 0)

    def _economise(self) -> None:
        started = time.monotonic()
        self._estimator.economise(AIM * self._tolerance)
        self._first_seconds += time.monotonic() - started

    def _confirm_if_time_is_short(self, needed: float) -> None:
        """No verdict comes without those paths, so they must not be left until after the deadline."""
        seconds = (needed - self._estimator.work) * self._seconds_per_point
        if self._budget.most_rounds and self._ranks.agree(_SAMPLE_MARGIN * seconds > self._budget.seconds_left()):
            self._estimator.confirm()

    def _add_paths(
        self, goal: float, most_work: float, even_if_bias_dominates: bool = False, until_narrow: bool = False
    ) -> None:
        final_goal = sampling_goal(self._tolerance, self._estimator.answer().bias)

        def is_done(answer: Answer) -> bool:
            missing = self._estimator.work * max((answer.share("sampling") / final_goal) ** 2 - 1, 0)
            self._listener(Progress(answer, None, missing * self._seconds_per_point))
            # The bias may have shrunk since the goal was set.
            is_narrow = until_narrow and answer.share() <= self._budget.narrow_share * self._tolerance
            if is_narrow or self._budget.seconds_left() < 0:
                return True
            return answer.share("sampling") <= goal if even_if_bias_dominates else answer.is_sharp(goal)

        self._estimator.sharpen(is_done, goal, most_work, self._budget.deadline)

    def _finish_paths(self) -> None:
        budget = self._budget
        if not self._ranks.agree(self._estimator.findings.fatal):
            for goal, work in budget.spare:
                self._add_paths(goal, work + self._first_work * budget.spare_is_extra)
        if budget.most_rounds:
            self._estimator.confirm()
