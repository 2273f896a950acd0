"""A trained solver, for use: values, slopes and paths."""

import math
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..catalogue import SOLVERS
from ..core.derivatives import differentiate
from ..core.errors import InputError, whole
from ..equation.problem import Problem
from ..files.runs import folder_of, read_result
from ..simulation.data import MAX_SEED, SIMULATION, check_memory, draw_noise
from ..solvers.base import Solver, Trajectory
from ..storage.building import import_module, restore
from ..storage.checkpoint import KEY, read_checkpoint
from .estimate import estimate, learned_slopes

_REGION_PATHS = 2048
_ROWS_AT_ONCE = 2**14


class Prediction(NamedTuple):
    y: Tensor
    """(n, k): u(t, x)."""
    gradient: Tensor | None
    """(n, k, d): ∇u, an option's delta. None if the solver has none."""
    z: Tensor | None
    """(n, k, m): diffusionᵀ ∇u. None for the regression solvers, and without a Brownian motion."""
    outside: Tensor
    """(n,): True where training saw no paths, so that the numbers are an extrapolation."""


class Paths(NamedTuple):
    t: Tensor
    """(steps + 1,)"""
    x: Tensor
    """(paths, steps + 1, d)"""
    y: Tensor
    """(paths, steps + 1, k). The last is g(X(T))."""
    z: Tensor | None
    """(paths, steps, k, m)"""


class Solution:
    """What `solve` and `load` return. `Solution(solver)` also wraps a solver that a plain Trainer has fitted.

    Attributes:
        solver: The LightningModule.
        problem: Its equation.
        folder: The run's folder, if it has one.
        result: The contents of the run's result.json, if it has finished.
    """

    def __init__(self, solver: Solver, folder: Path | None = None, result: dict[str, Any] | None = None) -> None:
        self.solver, self.problem, self.folder, self.result = solver, solver.problem, folder, result

    def __repr__(self) -> str:
        return f"Solution({type(self.solver).__name__} on {type(self.problem).__name__}, y0={self.y0})"

    @property
    def y0(self) -> list[float]:
        """The solver's own Y at time 0 and at the initial state: k numbers."""
        return self.solver.y0

    def estimate(self, seed: int = 0) -> dict[str, Any]:
        """A corrected Y0 with its 95% interval, from fresh paths: the entry `estimate` of result.json."""
        return estimate(self.solver, whole("seed", seed, least=0, most=MAX_SEED)).as_dict()

    @torch.no_grad()
    def simulate(self, paths: int = 1000, seed: int = 0) -> Paths:
        """Independent paths of X, with the solver's Y and Z along them."""
        check_memory(self.problem, whole("paths", paths))
        pieces, slopes = [], []
        for path in self._trajectories(int(paths), whole("seed", seed, least=0, most=MAX_SEED)):
            pieces.append((path.x, torch.cat([path.y, path.terminal[None]])))
            _, z = learned_slopes(self.solver, *(field.flatten(0, 1) for field in (path.t[:-1], path.x[:-1], path.y)))
            if z is not None:
                slopes.append(z.unflatten(0, path.y.shape[:2]))
        x, y = (torch.cat(field, 1).transpose(0, 1) for field in zip(*pieces, strict=True))
        return Paths(path.t[:, 0, 0], x, y, torch.cat(slopes, 1).transpose(0, 1) if slopes else None)

    def _trajectories(self, paths: int, seed: int) -> Iterable[Trajectory]:
        batch = self.solver._evaluation_batch_size(_REGION_PATHS)
        for index, done in enumerate(range(0, paths, batch)):
            size = min(batch, paths - done)
            yield self.solver._trajectory(
                draw_noise(self.solver._equation, size, seed, 0, index, SIMULATION, stratified=False)
            )

    @torch.no_grad()
    def predict(self, t: Any, x: Any) -> Prediction:
        """The solution at n points. Between two dates of the grid it is interpolated.

        Args:
            t: One time, or n of them, from 0 to the maturity.
            x: States (n, d). One state may be given flat, and so may n states when d is 1.
        """
        times, states = self._points(t, x)
        chunks = zip(times.split(_ROWS_AT_ONCE), states.split(_ROWS_AT_ONCE), strict=True)
        fields = zip(*(self._predict(*chunk) for chunk in chunks), strict=True)
        joined: Any = (None if field[0] is None else torch.cat(field) for field in fields)
        return Prediction(*joined)

    def _points(self, t: Any, x: Any) -> tuple[Tensor, Tensor]:
        problem = self.solver._equation
        start, d = problem.initial_state, problem.dim
        times, states = (torch.as_tensor(given, dtype=start.dtype, device=start.device) for given in (t, x))
        times = times.reshape(-1, 1)
        if states.ndim < 2 and (d == 1 or states.numel() == d):
            states = states.reshape(-1, d)
        if states.ndim != 2 or states.shape[1] != d or not len(states):
            raise InputError(f"x must have the shape (n, {d}), got {tuple(states.shape)}")
        if len(times) != len(states) and 1 not in (len(times), len(states)):
            raise InputError(f"t has {len(times)} times, but x has {len(states)} states")
        rows = max(len(times), len(states))
        times, states = times.expand(rows, 1), states.expand(rows, d)

        def require(holds: Tensor, message: str) -> None:
            if not holds.all():
                raise PointError(int(holds.int().argmin()), message)

        in_time = (times[:, 0] >= 0) & (times[:, 0] <= problem.maturity * (1 + 1e-6))
        require(in_time, f"t must be from 0 to the maturity, {problem.maturity:g}")
        require(states.isfinite().all(1), "x must be finite")
        if not self.solver._has_value_network:
            fixed = problem.initial_distribution is None
            at_start = (times[:, 0] == 0) & (torch.isclose(states, start, atol=0).all(1) | (not fixed))
            others = ", ".join(cls.__name__ for cls in SOLVERS if cls._has_value_network)
            require(
                at_start | (times[:, 0] >= problem.maturity),
                f"{type(self.solver).__name__} has a value at t = 0{' and the initial state' * fixed} only. "
                f"These solvers have one everywhere: {others}",
            )
        return times, states

    def _predict(self, t: Tensor, x: Tensor) -> Prediction:
        steps = self.problem.time_steps
        position = (t[:, 0] / self.problem.dt).clamp(max=steps)
        position = torch.where((position - position.round()).abs() < 1e-4, position.round(), position)
        earlier, later = position.floor().long(), position.ceil().long()
        share = position - earlier

        def blend(first: Tensor, second: Tensor) -> Tensor:
            return first.lerp(second, share.view(-1, *[1] * (first.ndim - 1)))

        pairs = zip(self._on_date(earlier, x), self._on_date(later, x), strict=True)
        y, gradient, z = (None if first is None or second is None else blend(first, second) for first, second in pairs)
        low, high, centre, spread = (blend(bound[earlier], bound[later]) for bound in self._region)
        measured = torch.cat([x, _distance(x, centre, spread)], 1)
        assert y is not None
        return Prediction(y, gradient, z, ((measured < low) | (measured > high)).any(1))

    def _on_date(self, date: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Y and its slopes. At maturity Y is g, and the slopes are those of the last step."""
        solver, problem = self.solver, self.solver._equation
        baseline = solver.value.baseline().detach()
        last = date.clamp(max=problem.time_steps - 1)
        t, level = last[:, None].to(x.dtype) * problem.dt, baseline[last.clamp(max=len(baseline) - 1)]
        y, own_gradient = differentiate(lambda state: solver.value(solver.inputs(problem, t, state), level), x)
        y = torch.where(date[:, None] == problem.time_steps, problem.terminal(x), y)
        gradient, z = learned_slopes(solver, t, x, y)
        return y, own_gradient if gradient is None else gradient, z

    @cached_property
    def _region(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """On each date, the range over many paths of each component of X, and of their distance from the mean."""
        paths = min(_REGION_PATHS, 8 * self.solver._evaluation_batch_size(_REGION_PATHS))
        x = torch.cat([path.x for path in self._trajectories(paths, 0)], 1)
        centre, spread = x.mean(1, keepdim=True), x.std(1, keepdim=True)
        spread = torch.where(spread > 1e-5 * centre.abs(), spread, torch.inf).nan_to_num(posinf=1e30)
        measured = torch.cat([x, _distance(x, centre, spread)], 2)
        (low, high), middle = measured.aminmax(dim=1), measured.median(1).values
        # With many components, an ordinary point sets a new record in some of them.
        margin = 0.01 + 0.04 * math.log(self.problem.dim)
        rounding = 1e-5 * middle.abs() + 1e-20
        low, high = low - margin * (middle - low) - rounding, high + margin * (high - middle) + rounding
        low[:, -1] = 0
        return low, high, centre[:, 0], spread[:, 0]


def _distance(x: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return ((x - centre) / spread).norm(dim=-1, keepdim=True)


class PointError(InputError):
    """One of the points given to `predict` is at fault."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(f"point {index}: {reason}")
        self.index, self.reason = index, reason


def load(path: str | os.PathLike[str], *, allow_import: Iterable[str] = (), problem: Problem | None = None) -> Solution:
    """Open a checkpoint, weights-only, on the CPU.

    Args:
        path: A local file.
        allow_import: Modules (names or .py files) that may be imported for your own classes. One that your program
            has already imported needs no mention.
        problem: The equation, where the checkpoint cannot rebuild it: its class was defined in a notebook, say.
    """
    checkpoint = read_checkpoint(path)
    for module in [allow_import] if isinstance(allow_import, str) else allow_import:
        import_module(module)
    spec = checkpoint[KEY]["model"]
    if problem is not None:
        spec = spec | {"init_args": spec["init_args"] | {"problem": problem}}
    folder = folder_of(Path(path))
    result = None if folder is None else read_result(folder)
    current = result is not None and result.get("steps") == checkpoint["global_step"]
    # Building a solver draws its first weights, which must not disturb the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        return Solution(restore(spec, checkpoint), folder, result if current else None)
