"""The forward roll-out."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..equation.problem import Problem
from ..noise.jumps import JumpStep
from ..noise.source import Source
from .data import Noise, StepNoise

# Y (n, k) at one date, from t, X and the noise of the step that starts there.
Feedback = Callable[[Tensor, Tensor, StepNoise], Tensor]


def dates(problem: Problem, batch: int) -> Tensor:
    """The grid 0, dt, ..., T, as (steps + 1, batch, 1)."""
    start = problem.initial_state
    grid = torch.linspace(0, problem.maturity, problem.time_steps + 1, device=start.device, dtype=start.dtype)
    return grid.view(-1, 1, 1).expand(-1, batch, 1)


def roll_forward(problem: Problem, noise: Noise, feedback: Feedback | None = None) -> tuple[Tensor, Noise]:
    """X (steps + 1, batch, d), and the noise that drove it. Without `feedback`, X must not depend on Y.

    The noise that comes back differs for Cox jumps only, whose counts are drawn here as the state becomes known.
    """
    x = noise.initial
    y = x.new_zeros(len(x), problem.value_dim)
    cox = problem.jumps if problem.jumps is not None and problem.jumps.state_dependent else None
    source = Source(noise.seed, x.device, x.dtype)
    states, counted = [x], []
    for t, step in zip(dates(problem, len(x))[:-1].unbind(), noise.by_date(), strict=True):
        if cox is not None and step.jumps is not None:
            counted.append(cox.at_intensity(step.jumps, source, problem.intensity(t, x) * problem.dt))
            step = StepNoise(step.brownian, counted[-1], step.seed)
        if feedback is not None:
            y = feedback(t, x, step)
        x = problem.step(t, x, y, step.brownian, step.jumps)
        states.append(x)
    if counted:
        noise = replace(noise, jumps=JumpStep(*map(torch.stack, zip(*counted, strict=True))))
    return torch.stack(states), noise
