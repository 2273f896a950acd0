"""`sensitivity` and `value_at`: their arguments, their progress and their results."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from ..core.errors import InputError, real, whole
from ..core.parts import in_float32
from ..core.ranks import ALONE, Ranks
from ..core.signals import catching_signals
from ..estimation.tolerance.budget import Budget
from ..estimation.tolerance.controller import OUT_OF_TIME, Controller, Progress, Verdict
from ..estimation.tolerance.quantity import Quantity
from ..estimation.value import ValueEstimator
from ..estimation.verdict import QUERY_ADVICE, USUAL_TOLERANCE, Answer, checked_tolerance, percent
from ..model.equations import Start
from ..simulation.noise_batch import MAX_SEED
from ..solvers.base import Solver
from ..training.resources import keeping_memory, threads
from .perturbed import Entry, checked_entries, moved
from .sensitivity import Derivative
from .value_at import PointValue

# `converged` means this for a second derivative, unless the user asks for a tolerance.
_USUAL_FOR_SECOND_ORDER = 0.05
# Without a tolerance, a derivative takes this many times the points of a default training, and so about its time.
_DERIVATIVE_EFFORT, _POINT_EFFORT = 4.0, 0.5
# A longer list shares the work of so many derivatives.
_FEW_ENTRIES = 8


class Reply(NamedTuple):
    label: str
    answer: Answer
    warnings: list[str]


class Question(NamedTuple):
    label: str
    make: Callable[[], Quantity | Answer]
    """It gives the answer itself where that takes no work."""
    budget: Budget


def as_result(replies: list[Reply], listed: bool) -> dict[str, Any]:
    values = np.array([reply.answer.value for reply in replies])
    intervals = np.array([reply.answer.interval for reply in replies])
    failed = [reply for reply in replies if reply.warnings]
    if failed:
        more = f" (and {len(failed) - 1} more)" * (len(failed) > 1)
        logging.getLogger(__name__).warning("not converged at %s%s: %s.", failed[0].label, more, failed[0].warnings[0])
    if not listed:
        values, intervals = values[0], intervals[0]
    return {"value": values.tolist(), "interval": intervals.tolist(), "converged": not failed}


class Query:
    """The settings of one call."""

    def __init__(
        self, solver: Solver, tolerance: object, seed: object, max_time: object, progress: bool, ranks: Ranks = ALONE
    ) -> None:
        self._solver, self._tolerance, self._ranks = solver, checked_tolerance(tolerance), ranks
        self._seed = whole("seed", seed, least=0, most=MAX_SEED - 8)
        self._seconds = None if max_time is None else real("max_time, in seconds,", max_time, above=0)
        self._shows_progress = progress and ranks.own == 0
        self._usual_work = solver.default_steps() * solver.sizes.default_batch * solver.problem.time_steps
        self._base: ValueEstimator | None = None

    @contextmanager
    def _working(self) -> Iterator[None]:
        with (
            catching_signals(),
            self._ranks.stopping_together(),
            in_float32(),
            keeping_memory(),
            threads(self._solver, 1),
        ):
            yield

    def _find(self, name: str, questions: list[Question]) -> list[Reply]:
        """The time is shared evenly. What the easy ones leave of it goes to those that it has cut short."""
        end = None if self._seconds is None else time.monotonic() + self._seconds

        def deadline(sharers: int) -> float | None:
            now = time.monotonic()
            return None if end is None else now + (end - now) / sharers

        with tqdm(
            desc=name, total=len(questions), disable=not self._shows_progress, leave=False, mininterval=0.5
        ) as bar:

            def show(progress: Progress) -> None:
                answer = progress.answer
                if self._shows_progress:
                    bar.set_postfix_str(f"{answer.value[0]:.5g} ± {percent(answer.share())}", refresh=False)
                    bar.update(0)

            replies: list[Reply] = []
            cut_short: dict[int, Controller] = {}
            for place, (label, make, budget) in enumerate(questions):
                budget = replace(budget, deadline=deadline(len(questions) - place))
                if isinstance(quantity := make(), Answer):
                    replies.append(Reply(label, quantity, []))
                else:
                    verdict = (controller := Controller(quantity, budget, self._ranks, show)).run()
                    replies.append(_reply(label, verdict, budget))
                    if self._ranks.agree(verdict.reason == OUT_OF_TIME and bool(replies[-1].warnings)):
                        cut_short[place] = controller
                bar.update()
            for done, (place, controller) in enumerate(cut_short.items()):
                label, _, budget = questions[place]
                if self._ranks.agree(end is not None and time.monotonic() < end):
                    replies[place] = _reply(label, controller.go_on(deadline(len(cut_short) - done)), budget)
        return replies

    def derivatives(self, name: str, order: int) -> list[Reply]:
        order = whole("order", order, most=2)
        solver = self._solver
        listed = checked_entries(solver.equations.refiner, solver.problem, name)
        self._refuse_a_changed_problem(listed[0])
        usual, work = USUAL_TOLERANCE if order == 1 else _USUAL_FOR_SECOND_ORDER, _DERIVATIVE_EFFORT * self._usual_work
        brief = len(listed) > _FEW_ENTRIES and self._tolerance is None
        budget = Budget.for_a_query(self._tolerance, usual, work)
        if brief:
            budget = Budget.for_one_of_many(usual, work * _FEW_ENTRIES / len(listed))
        with self._working():
            self._base = base = self._base or ValueEstimator(solver.fitted(), self._seed, self._ranks, usual / 4)
            make = partial(Derivative, solver, base, order=order, seed=self._seed, with_dual=not brief)
            return self._find(name, [Question(entry.label, partial(make, entry), budget) for entry in listed])

    def _refuse_a_changed_problem(self, entry: Entry) -> None:
        problem = self._solver.problem
        if entry.moves_the_start:
            return
        try:
            same = self._solver.equations.refiner.has_same_terms(moved(problem, entry, entry.value))
        except (ValueError, TypeError) as error:
            raise InputError(f"{type(problem).__name__} cannot be built with a real {entry.name}: {error}") from None
        if not same:
            raise InputError(
                f"{type(problem).__name__}'s arguments do not give this problem again, as when it is changed after it "
                "is built, or draws random numbers; only initial_state can be moved"
            )

    def values(self, t: Tensor, x: Tensor) -> list[Reply]:
        if self._solver.equation.mean_field is not None:
            raise InputError("in a mean field, u depends on the other players too; predict takes their population")
        starts = [Start(date, tuple(state)) for date, state in zip(t[:, 0].tolist(), x.tolist(), strict=True)]
        budget = Budget.for_a_query(self._tolerance, USUAL_TOLERANCE, _POINT_EFFORT * self._usual_work)

        def make(start: Start) -> Quantity | Answer:
            point = PointValue(self._solver, start, self._seed, self._ranks, budget.tolerance)
            return point if (known := point.at_maturity()) is None else known

        questions = [Question(f"point {place}", partial(make, start), budget) for place, start in enumerate(starts)]
        with self._working():
            return self._find("points", questions)


def _reply(label: str, verdict: Verdict, budget: Budget) -> Reply:
    answer = verdict.estimator.answer()
    return Reply(label, answer, [*verdict.estimator.causes(), *_too_wide(answer, budget.tolerance or USUAL_TOLERANCE)])


def _too_wide(answer: Answer, tolerance: float) -> list[str]:
    if answer.share() <= tolerance:
        return []
    advice = QUERY_ADVICE.get(answer.largest, "fit again with a tighter tolerance")
    return [f"its error may be {percent(answer.share())}, mostly from {answer.largest}: {advice}"]
