"""`sweep`: a table of cases from Python."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError, shown, unknown
from ..core.notes import each_note_once
from ..core.parts import Part, as_given, in_float32
from ..core.signals import catching_signals
from ..equation.problem import Problem
from ..model.equations import Equations
from ..runs.solve import call_of
from ..simulation.pilot.pilot import run_pilot
from ..solvers.base import Solver
from ..storage.building import parameters
from .cases import checked_derivatives, derivative_name, estimate_of, for_a_sweep, plan, warnings_of
from .job import Derivatives, Done
from .pool import checked_workers, finish


def sweep(
    problem: Problem,
    cases: Iterable[Mapping[str, Any]],
    solver: str | type[Solver] | None = None,
    *,
    derivatives: Iterable[str] = (),
    second_derivatives: Iterable[str] = (),
    derivative_tolerance: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Solve a problem once for each case, on all cores. Every case is checked before the first fit.

    Args:
        problem: What the cases have in common.
        cases: For each, the arguments of the problem that it changes. A dotted name reaches into a part, as in
            "payoff.strike".
        solver: A solver's name or class. By default, one that suits each case.
        derivatives: Names as for `Solution.sensitivity`. Each adds `d_NAME` and `d_NAME_interval` to the answers.
        second_derivatives: The same, as `d2_NAME`.
        derivative_tolerance: The relative error that those are to reach.
        workers: The number of processes. By default one for each core, as far as the memory allows.
        executor: A `concurrent.futures` executor to use in their place, such as a Dask client's `get_executor()`.
        **options: Those of `solve`, such as tolerance, seed and max_time, which hold for each case. With
            default_root_dir the runs are kept there, and a later call goes on where this one stopped.

    Returns:
        For each case in order, a dict with its arguments, `value`, `interval`, `converged` and `warnings`. The value
        is a number, or a list if Y has several components. That of a case which has failed is NaN.
    """
    if isinstance(solver, Solver):
        raise InputError("each case builds a solver of its own, so give the solver's name or class")
    if executor is not None and (workers is not None or not isinstance(executor, Executor)):
        raise InputError("give either workers, or a concurrent.futures executor such as client.get_executor() of Dask")
    listed, workers = _checked_cases(cases), checked_workers(workers)
    wanted = checked_derivatives(derivatives, second_derivatives, derivative_tolerance)
    runs = None if options.get("default_root_dir") is None else Path(options["default_root_dir"])
    with catching_signals(), each_note_once():
        request, jobs = call_of(problem, solver, **options), []
        request = replace(request, trainer=for_a_sweep(request))
        _refuse_a_changed_problem(problem)
        for place, case in enumerate(listed):
            try:
                jobs.append(plan(replace(request, problem=_changed(problem, case)), f"case {place}", wanted, runs))
            except InputError as error:
                raise InputError(f"case {place}, {shown(case)}: {error}") from None
        done = finish(jobs, workers, executor, options.get("enable_progress_bar") is not False)
    return [_row(case, outcome, wanted) for case, outcome in zip(listed, done, strict=True)]


def _checked_cases(cases: Any) -> list[dict[str, Any]]:
    if hasattr(cases, "columns"):
        raise InputError('cases must be a list of dicts; for a DataFrame, pass its to_dict("records")')
    listed = list(cases) if isinstance(cases, Iterable) else [cases]
    for case in listed:
        if not isinstance(case, Mapping) or not all(isinstance(name, str) for name in case):
            raise InputError(f'cases must be a list of dicts, such as [{{"payoff.strike": 95}}]; got {shown(cases)}')
    return [dict(case) for case in listed]


def _refuse_a_changed_problem(problem: Problem) -> None:
    with in_float32():
        same = Equations(problem, run_pilot(problem)).refiner.has_same_terms(_changed(problem, {}))
    if not same:
        raise InputError(
            f"each case builds {type(problem).__name__} again, but its arguments do not give this problem, "
            "as when it is changed after it is built, or draws random numbers"
        )


def _changed(part: Any, case: Mapping[str, Any]) -> Any:
    """The problem or part built again. It starts from the arguments as given, so defaults follow the case."""
    given, known, inner = as_given(part), parameters(type(part)), dict[str, dict[str, Any]]()
    for dotted, value in case.items():
        name, _, rest = dotted.partition(".")
        if name not in known and name not in given:
            parts = {key: item for key, item in given.items() if isinstance(item, Part)}
            deeper = [f"{key}.{own}" for key, item in parts.items() for own in parameters(type(item))]
            raise unknown(f"argument of {type(part).__name__}", name, [*known, *deeper])
        if rest:
            inner.setdefault(name, {})[rest] = value
        else:
            given[name] = value
    for name, changes in inner.items():
        if not isinstance(given.get(name), Part):
            raise InputError(f"{name} is {shown(given.get(name))}, which has no argument {next(iter(changes))}")
        given[name] = _changed(given[name], changes)
    return type(part)(**given)


def _row(case: dict[str, Any], done: Done, derivatives: Derivatives) -> dict[str, Any]:
    def alone(items: list[Any]) -> Any:
        return items[0] if len(items) == 1 else items

    value, interval = (alone(numbers) for numbers in estimate_of(done))
    found = {"value": value, "interval": interval, "converged": not warnings_of(done), "warnings": warnings_of(done)}
    for name, order in derivatives.wanted:
        replies = [item for item in done.derivatives if (item["argument"], item["order"]) == (name, order)]
        for key, ending, unknown_value in (("value", "", math.nan), ("interval", "_interval", [math.nan] * 2)):
            entries = [alone(item[key]) for item in replies] or [unknown_value]
            found[derivative_name(name, order) + ending] = alone(entries)
    return {f"input_{name}" if name in found else name: item for name, item in case.items()} | found
