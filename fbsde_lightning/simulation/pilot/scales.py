"""The sizes of X's moves and of its jumps, which scale the networks' inputs and outputs."""

import torch
from scipy import special
from torch import Tensor

from ...core.errors import InputError
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...equation.scheme.euler import diffuse
from ..noise_batch import Noise
from ..rollout import States


def noise_sizes(equation: Equation, states: States, mean_value: Tensor) -> Tensor:
    """(d,): the standard deviation that the noise gives each component of X over the horizon."""
    x, noise, _, control = states
    paths, variance = x.shape[1], x.new_zeros(equation.dim)
    steps = zip(equation.by_step(), equation.dates(paths), x, mean_value, noise.by_date(), strict=False)
    for date, (segment, t, state, y, step) in enumerate(steps):
        point = Point(t, state, y.expand(paths, -1), control=None if control is None else control[date])
        move = diffuse(segment.diffusion(point), step.brownian)
        for kind, jumps in zip(segment.sources, step.jumps, strict=True):
            move = move + kind.after(point, jumps) - state
        variance += move.square().mean(0)
    if (rates := equation.problem.fitted_step.rates) is not None:
        # A component that reverts holds only the noise of its recent past.
        variance = variance / (-2 * rates * equation.maturity).clamp(min=1)
    return variance.sqrt()


def jump_count(equation: Equation, index: int, noise: Noise) -> float:
    law = equation.sources[index].law
    return float(noise.jumps[index].expected.sum(0).mean()) if law.counted else law.rarest_rate() * equation.maturity


def jumping_steps(equation: Equation, index: int, noise: Noise) -> float:
    law, expected = equation.sources[index].law, noise.jumps[index].expected
    if not law.counted:
        return float(equation.steps)
    slots = law.slots(equation.dt)
    if law.state_dependent and slots > 1 and special.pdtrc(slots, expected.numpy()).mean() > 1e-5:
        peak = float(expected.max())
        raise InputError(
            f"the intensity of {equation.name} reaches {peak:.3g} jumps in a step, with room for {slots} "
            f"marks; use Cox(..., marks_per_step={int(peak + 6 * peak**0.5) + 4}), or more time_steps"
        )
    return float(-torch.expm1(-expected).sum(0).mean())


def determined_slopes(diffusion: Tensor) -> Tensor:
    """A component's is, if its own axis lies in the range of the diffusion."""
    if diffusion.ndim == 2 or not diffusion.shape[2]:
        return (diffusion != 0).reshape(*diffusion.shape[:2], -1 if diffusion.numel() else 0).any(2).any(0)
    rows = torch.nn.functional.normalize(diffusion.double().nan_to_num(0.0, 0.0, 0.0), dim=2, eps=1e-300)
    projection = (rows * torch.linalg.pinv(rows, rtol=1e-6).mT).sum(2)
    return (projection > 0.999).any(0)
