"""A trained solver, for use: values, slopes and paths."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..core.errors import InputError, whole
from ..core.parts import unwrapped
from ..core.ranks import ALONE, Ranks
from ..equation.checks.controlled import require_some_control
from ..equation.coefficients import Point
from ..estimation.verdict import headline
from ..files.runs import folder_of, read_result
from ..model.prediction import Prediction, Predictor
from ..model.simulated_paths import Paths, simulate
from ..simulation.memory import check_memory
from ..simulation.noise_batch import MAX_SEED
from ..solvers.base import Solver
from ..solvers.suitability import paper_solvers
from ..storage.building import import_module
from ..storage.checkpoint import read_checkpoint
from .perturbed import entries
from .points import as_points, require
from .quantities import Y0
from .queries import Query, as_result

# By place, or under the names of their components.
States = ArrayLike | Mapping[str, ArrayLike]


class Solution:
    """What `solve` and `load` return. `Solution(solver)` also wraps a solver that a plain Trainer has fitted.

    Attributes:
        solver: The LightningModule.
        problem: Its equation.
        folder: The run's folder, if it has one.
        result: The contents of the run's result.json, if it has finished.
    """

    def __init__(self, solver: Solver, folder: Path | None = None, result: dict[str, Any] | None = None) -> None:
        self.solver: Solver = unwrapped(solver)
        self.problem, self.folder, self.result = self.solver.problem, folder, result
        self._predictor: Predictor | None = None

    def __repr__(self) -> str:
        run = f"{type(self.solver).__name__} on {type(self.problem).__name__}, y0={self.y0}"
        if self.result is None or "parts" not in self.result["estimate"]:
            return f"Solution({run})"
        verdict = (
            "converged" if self.result["converged"] else f"NOT CONVERGED: {self.result['estimate']['warnings'][0]}"
        )
        return f"Solution({', '.join(headline(self.result['estimate']))}; {verdict}; {run})"

    @property
    def y0(self) -> list[float]:
        """The solver's own Y at time 0 and at the initial state, on its own grid: k numbers."""
        return self.solver.y0

    def estimate(self, seed: int = 0) -> dict[str, Any]:
        """The corrected Y0 with its interval, from fresh paths: the entry `estimate` of result.json."""
        seed = whole("seed", seed, least=0, most=MAX_SEED)
        y0 = Y0(self.solver, seed, ALONE, None)
        return y0.estimate(y0.budget_without_tolerance()).as_dict()

    def sensitivity(
        self, name: str, order: int = 1, tolerance: float | None = None, *,
        seed: int = 0, max_time: float | None = None, progress: bool = False, distributed: bool = False,
    ) -> dict[str, Any]:  # fmt: skip
        """The derivative of the continuous-time Y0 in a real argument of the problem's constructor.

        Args:
            name: The argument. A dotted name reaches into a part, as in "payoff.strike". Any problem also has
                "initial_state", and "time", which is theta: the present moves on, and the state and all dates stay.
            order: 1 or 2.
            tolerance: The relative error to reach. By default it works about as long as one default fit, or longer
                to reach 1%, which for a second derivative is 5%.
            seed: Of the paths.
            max_time: In seconds. A first estimate is always completed.
            progress: Show a progress bar.
            distributed: Share the paths among the processes of a `ddp` run. All of them must make the call.

        Returns:
            `value`, k numbers; `interval`, their 95% intervals; and `converged`. For an argument that is a list, the
            first two have one item for each of its entries. A curve also has `tenors`, a [from, to] for each entry.
        """
        query = Query(
            self.solver, tolerance, seed, max_time, progress, Ranks.of_this_process() if distributed else ALONE
        )
        listed = entries(self.problem, name)
        result = as_result(query.derivatives(name, order), listed=listed[0].index is not None)
        return result | ({"tenors": [list(entry.tenor) for entry in listed if entry.tenor]} if listed[0].tenor else {})

    def value_at(
        self, t: ArrayLike, x: States, tolerance: float | None = None, *,
        seed: int = 0, max_time: float | None = None, progress: bool = False, distributed: bool = False,
    ) -> dict[str, Any]:  # fmt: skip
        """u at n points, each corrected as Y0 is. The points may lie outside the region that training saw.

        `t` and `x` are as for `predict`, and the other arguments as for `sensitivity`.

        Returns:
            `value`, (n, k); `interval`, (n, k, 2); and `converged`, which holds if it does at every point.
        """
        query = Query(
            self.solver, tolerance, seed, max_time, progress, Ranks.of_this_process() if distributed else ALONE
        )
        return as_result(query.values(*self._points(t, x, anywhere=True)), listed=True)

    def simulate(self, paths: int = 1000, seed: int = 0) -> Paths:
        """Paths of X, with the solver's Y and Z along them. In a mean field they come in groups of `particles`."""
        check_memory(self.problem, whole("paths", paths))
        seed = whole("seed", seed, least=0, most=MAX_SEED)
        return simulate(self.solver.fitted(), int(paths), seed)

    def predict(self, t: ArrayLike, x: States, population: States | None = None) -> Prediction:
        """The solution at n points. Between two dates of the grid it is interpolated.

        Args:
            t: One time, or n of them, from 0 to the maturity.
            x: The states by name, as in {"spot": [90, 100]}, or as (n, d). Extra states may be left out, and then
                have their defaults. One state may be given flat, and so may n states when d is 1.
            population: In a mean field, the states (players, d) of the others. By default, a sample from their
                law on each date, over all scenarios of the common noise.
        """
        with self.solver.evaluating():
            times, states = self._points(t, x)
            if population is not None and self.solver.equation.mean_field is None:
                raise InputError(f"{type(self.problem).__name__} has no mean field, so it takes no population")
            layout, players = self.problem.declarations.states, None
            if population is not None:
                _, players = as_points(layout, 0, population, states, "population")
            if self._predictor is None or self._predictor.model.equation is not self.solver.equation:
                self._predictor = Predictor(self.solver.fitted(), pathwise_start=self.solver.first_format > 1)
            return self._predictor(times, states, players)

    def policy(self, t: ArrayLike, x: States) -> Tensor:
        """The learned control at n points, (n, p). `t` and `x` are as for `predict`."""
        model = self.solver.fitted()
        if model.controlled is None:
            raise InputError(f"{type(self.problem).__name__} has no control, and so no policy")
        with model.evaluating():
            point = Point(*self._points(t, x))
            require_some_control(model.equation, point)
            return model.controlled.policy(model.equation, point)

    def _points(self, t: ArrayLike, x: States, anywhere: bool = False) -> tuple[Tensor, Tensor]:
        equation = self.solver.equation
        times, states = as_points(self.problem.declarations.states, t, x, equation.start)
        in_time = (times[:, 0] >= 0) & (times[:, 0] <= equation.maturity * (1 + 1e-6))
        require(in_time, f"t must be from 0 to the maturity, {equation.maturity:g}")
        require(states.isfinite().all(1), "x must be finite")
        if not (self.solver.has_value_network or anywhere):
            fixed = equation.problem.initial_distribution is None
            at_start = (times[:, 0] == 0) & (torch.isclose(states, equation.start, atol=0).all(1) | (not fixed))
            others = ", ".join(cls.__name__ for cls in paper_solvers() if cls.has_value_network)
            require(
                at_start | (times[:, 0] >= equation.maturity),
                f"{type(self.solver).__name__} has a value at t = 0{' and the initial state' * fixed} only. "
                f"These solvers have one everywhere: {others}",
            )
        return times, states


def load(path: str | os.PathLike[str], *, allow_import: Iterable[str] = (), **given: Any) -> Solution:
    """Open a checkpoint, weights-only, on the CPU.

    Args:
        path: A local file.
        allow_import: Modules (names or .py files) that may be imported for your own classes. One that your program
            has already imported needs no mention.
        **given: Arguments of the solver that the checkpoint cannot rebuild: `problem`, if its class was defined in a
            notebook, say, or a `value_network` that was given as a function or an instance.
    """
    checkpoint = read_checkpoint(path)
    for module in [allow_import] if isinstance(allow_import, str) else allow_import:
        import_module(module)
    folder = folder_of(Path(path))
    result = None if folder is None else read_result(folder)
    current = result is not None and result.get("steps") == checkpoint["global_step"]
    solver = Solver.restored(checkpoint, **{name: value for name, value in given.items() if value is not None})
    return Solution(solver, folder, result if current else None)
