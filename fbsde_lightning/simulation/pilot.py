"""A small simulation before training, which sets every scale and the first guess of Y."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ..core.errors import InputError
from ..core.parts import placed
from ..equation.contract import Dependence, check_shapes, find_dependence
from ..equation.problem import Problem, diffuse
from .data import PILOT, Noise, check_memory, draw_noise, numbers_per_path
from .rollout import dates, roll_forward

_MIN_PATHS, _MAX_PATHS = 32, 4096
_NUMBERS = 2**22
_ROWS = 16384
_CONSISTENCY_PATHS, _CONSISTENCY_ROUNDS = 256, 12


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
    noise, offsets = draw_noise(problem, paths, PILOT), torch.zeros(problem.time_steps, problem.value_dim)
    x, counted, targets = _trial(problem, noise, offsets)
    _require_finite(problem, "the simulated X", x)
    _require_finite(problem, "the terminal value", targets[-1].square())
    _require_finite(problem, "the integral of the driver", targets[0].square())
    t = dates(problem, paths)
    chosen = torch.randperm(paths * problem.time_steps, generator=torch.Generator().manual_seed(0))[:_ROWS]
    t_rows = t[:-1].flatten(0, 1)[chosen]
    dependence = find_dependence(problem, t_rows[:1024], x[:-1].flatten(0, 1)[chosen[:1024]])
    if dependence.coupled:
        offsets = _consistent_offsets(problem, draw_noise(problem, min(paths, _CONSISTENCY_PATHS), PILOT))
        x, counted, targets = _trial(problem, noise, offsets)
    noise, x_rows, mean_value = counted, x[:-1].flatten(0, 1)[chosen], targets.mean(1)

    variance = x.new_zeros(problem.dim)
    for time, state, y, step in zip(t, x, mean_value, noise.by_date(), strict=False):
        move = diffuse(problem.diffusion(time, state, y.expand(paths, -1)), step.brownian)
        if step.jumps is not None:
            move = move + problem.after_jumps(time, state, step.jumps) - state
        variance += move.square().mean(0)

    jumping_steps = float(problem.time_steps)
    if problem.jumps is not None and noise.jumps is not None and problem.jumps.counted:
        jumping_steps = float(-torch.expm1(-noise.jumps.expected).sum(0).mean())
        _check_room_for_marks(problem, noise.jumps.expected)

    return Pilot(
        dependence,
        t_rows,
        x_rows,
        mean_value,
        spread(targets.flatten(0, 1)),
        torch.where(variance > 0, variance.sqrt(), 1.0),
        jumping_steps,
        _has_full_rank(problem.diffusion(t_rows[:8], x_rows[:8], mean_value[0].expand(len(x_rows[:8]), -1))),
    )


def _trial(problem: Problem, noise: Noise, offsets: Tensor) -> tuple[Tensor, Noise, Tensor]:
    """Paths on which g(X) plus an offset for each date stands in for the unknown Y.

    Returns X, the noise with its counts, and g + Σ f dt from each date on, (steps + 1, paths, k).
    """
    upcoming = iter(offsets)
    x, noise = roll_forward(problem, noise, lambda t, x, step: problem.terminal(x) + next(upcoming))
    targets = [problem.terminal(x[-1])]
    z, jump_term = x.new_zeros(*targets[0].shape, problem.brownian_dim), torch.zeros_like(targets[0])
    for time, state in zip(dates(problem, x.shape[1])[:-1].flip(0), x[:-1].flip(0), strict=True):
        y = targets[-1].mean(0).expand_as(jump_term)
        targets.append(targets[-1] + problem.driver(time, state, y, z, jump_term) * problem.dt)
    return x, noise, torch.stack(targets[::-1])


def _consistent_offsets(problem: Problem, noise: Noise) -> Tensor:
    """Offsets under which the stand-in for Y has the mean that its own paths pay, by a damped iteration.

    Strong coupling moves Y0 by many times its spread, which training would take thousands of steps to walk.
    """

    def shortfall(offsets: Tensor) -> Tensor:
        x, _, targets = _trial(problem, noise, offsets)
        stand_in = problem.terminal(x[:-1].flatten(0, 1)).view_as(targets[:-1]).mean(1) + offsets
        return targets[:-1].mean(1) - stand_in

    offsets, damping = torch.zeros(problem.time_steps, problem.value_dim), 0.7
    gap = shortfall(offsets)
    small_enough = 0.003 * gap.norm()
    for _ in range(_CONSISTENCY_ROUNDS):
        new_gap = shortfall(offsets + damping * gap)
        if new_gap.norm() < gap.norm():
            offsets, gap = offsets + damping * gap, new_gap
        else:
            damping /= 2
        if gap.norm() <= small_enough:
            break
    return offsets


def _require_finite(problem: Problem, what: str, values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError(
            f"{what} of {type(problem).__name__} overflows or is NaN on trial paths; "
            "check the size of its parameters, or take more time_steps"
        )


def _check_room_for_marks(problem: Problem, expected: Tensor) -> None:
    assert problem.jumps is not None
    slots = problem.jumps.slots(problem.dt)
    if problem.jumps.state_dependent and slots > 1 and special.pdtrc(slots, expected.numpy()).mean() > 1e-5:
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
