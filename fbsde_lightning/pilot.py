"""A small simulation before training, which sets every scale and the first guess of Y."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from .contract import Dependence, check_shapes, find_dependence
from .data import PILOT, check_memory, draw_noise, numbers_per_path
from .errors import InputError
from .parts import placed
from .problem import Problem, diffuse
from .scheme import dates, roll_forward

_MIN_PATHS, _MAX_PATHS = 32, 4096
_NUMBERS = 2**22
_ROWS = 16384


@dataclass
class Pilot:
    """What the pilot found. Its seed is fixed, so every rank and every run finds the same."""

    dependence: Dependence
    t: Tensor
    """(rows, 1): with `x`, a sample of the points that paths visit."""
    x: Tensor
    mean_value: Tensor
    """(steps + 1, k): a guess at the mean of Y on each date."""
    value_scale: Tensor
    """(k,): how far Y strays, over paths and dates."""
    move_scale: Tensor
    """(d,): the standard deviation that the noise gives each component of X over the horizon."""
    jumping_steps: float
    """The mean number of steps in which a path jumps."""
    gradient_known: bool
    """Whether the diffusion has full rank, so that Z determines the gradient."""


def spread(values: Tensor) -> Tensor:
    """The standard deviation of each column. A constant column gets its own size, or else 1."""
    deviation, size = values.double().std(0), values.double().abs().mean(0)
    return torch.where(deviation > 1e-6 * size, deviation, torch.where(size > 0, size, 1.0)).to(values.dtype)


@torch.no_grad()
def run_pilot(original: Problem) -> Pilot:
    if not isinstance(original, Problem):
        raise InputError(f"problem must be an instance of a Problem subclass, got {original!r}")
    if "dt" not in vars(original):
        raise InputError(f"{type(original).__name__}.__init__ must call super().__init__(initial_state=...)")
    check_memory(original, _MIN_PATHS)
    problem = placed(original, torch.device("cpu"), torch.float32)
    check_shapes(problem)
    paths = max(_MIN_PATHS, min(_MAX_PATHS, _NUMBERS // (numbers_per_path(problem) + 8 * problem.time_steps)))
    # Where X depends on Y, the terminal function stands in for the unknown u.
    x, noise = roll_forward(problem, draw_noise(problem, paths, PILOT), lambda t, x, step: problem.terminal(x))
    t, terminal = dates(problem, paths), problem.terminal(x[-1])
    _require_finite(problem, "the simulated X", x)
    _require_finite(problem, "the terminal value", terminal.square())

    z, jump_term = x.new_zeros(paths, problem.value_dim, problem.brownian_dim), torch.zeros_like(terminal)
    mean_value, targets, variance = [terminal.mean(0)], [terminal], x.new_zeros(problem.dim)
    for date, step in reversed(list(enumerate(noise.by_date()))):
        y = mean_value[-1].expand(paths, -1)
        targets.append(targets[-1] + problem.driver(t[date], x[date], y, z, jump_term) * problem.dt)
        mean_value.append(targets[-1].mean(0))
        move = diffuse(problem.diffusion(t[date], x[date], y), step.brownian)
        if step.jumps is not None:
            move = move + problem.after_jumps(t[date], x[date], step.jumps) - x[date]
        variance += move.square().mean(0)
    _require_finite(problem, "the integral of the driver", targets[-1].square())

    jumping_steps = float(problem.time_steps)
    if problem.jumps is not None and noise.jumps is not None and problem.jumps._counted:
        jumping_steps = float(-torch.expm1(-noise.jumps.expected).sum(0).mean())
        _check_room_for_marks(problem, noise.jumps.expected)

    chosen = torch.randperm(paths * problem.time_steps, generator=torch.Generator().manual_seed(0))[:_ROWS]
    t_rows, x_rows = t[:-1].flatten(0, 1)[chosen], x[:-1].flatten(0, 1)[chosen]
    return Pilot(
        find_dependence(problem, t_rows[:1024], x_rows[:1024]),
        t_rows,
        x_rows,
        torch.stack(mean_value[::-1]),
        spread(torch.cat(targets)),
        torch.where(variance > 0, variance.sqrt(), 1.0),
        jumping_steps,
        _has_full_rank(problem.diffusion(t_rows[:8], x_rows[:8], mean_value[-1].expand(8, -1))),
    )


def _require_finite(problem: Problem, what: str, values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError(
            f"{what} of {type(problem).__name__} overflows or is NaN on trial paths; "
            "check the size of its parameters, or take more time_steps"
        )


def _check_room_for_marks(problem: Problem, expected: Tensor) -> None:
    assert problem.jumps is not None
    slots = problem.jumps._slots(problem.dt)
    if problem.jumps._state_dependent and slots > 1 and special.pdtrc(slots, expected.numpy()).mean() > 1e-5:
        peak = float(expected.max())
        raise InputError(
            f"the intensity of {type(problem).__name__} reaches {peak:.3g} jumps in a step, with room for {slots} "
            f"marks; use Cox(..., marks_per_step={int(peak + 6 * peak**0.5) + 4}), or more time_steps"
        )


def _has_full_rank(diffusion: Tensor) -> bool:
    if diffusion.ndim == 2:
        return bool((diffusion != 0).any(0).all())
    dim, brownian_dim = diffusion.shape[1:]
    return brownian_dim >= dim and bool((torch.linalg.matrix_rank(diffusion) == dim).any())
