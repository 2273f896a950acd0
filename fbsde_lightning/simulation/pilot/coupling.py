"""How strongly Y and Z act on X, and stand-ins for them that agree with the paths which they steer."""

import math

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.checks.dependence import Dependence
from ...equation.checks.probe import Probe
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...noise.source import Source
from ..noise_batch import PILOT, Noise, draw_noise
from ..rollout import on_steps
from .trial import trial_paths, whole_groups, z_of_terminal

# Scales need to be right to some tens of percent only, which so few paths and rounds give.
CONSISTENCY_PATHS, _CONSISTENCY_ROUNDS = 256, 12


def consistent_offsets(equation: Equation, noise: Noise) -> Tensor:
    """Offsets under which the stand-in for Y has the mean that its own paths pay, by a damped iteration.

    Strong coupling moves Y0 by many times its spread, which training would take thousands of steps to walk.
    """

    def shortfall(offsets: Tensor) -> Tensor:
        (x, *_), targets, _ = trial_paths(equation, noise, offsets)
        stand_in = equation.terminal(x[:-1].flatten(0, 1)).view_as(targets[:-1]).mean(1) + offsets
        return targets[:-1].mean(1) - stand_in

    offsets, damping = torch.zeros(equation.steps, equation.value_dim), 0.7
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


def consistent_slopes(equation: Equation, noise: Noise, offsets: Tensor) -> Tensor:
    """(steps, k): the shares of g's own Z that best hedge what their own paths pay, by a damped iteration.

    Where Z steers X, paths without it may cost many times more than the solution's, and give scales to match.
    """
    t, shares = equation.dates(len(noise.initial))[:-1], torch.zeros_like(offsets)
    for _ in range(_CONSISTENCY_ROUNDS):
        (x, *_), targets, _ = trial_paths(equation, noise, offsets, shares)
        z = z_of_terminal(equation, on_steps(Point(t, x[:-1], targets[1:]), slice(None)))
        hedge = (z.unflatten(0, t.shape[:2]) * noise.brownian.unsqueeze(2)).sum(3)
        fitted = (hedge * (targets[1:] - targets[1:].mean(1, keepdim=True))).mean(1) / hedge.square().mean(1)
        if not targets.isfinite().all():
            return torch.zeros_like(shares)
        # Each date's fit is noisy, so neighbours are averaged.
        smooth = torch.nn.functional.avg_pool1d(fitted.nan_to_num(0.0, 0.0, 0.0).T, 5, 1, 2, count_include_pad=False).T
        shares = shares.lerp(smooth.clamp(-2, 2), 0.5)
    return shares


def feedback_gains(equation: Equation, offsets: Tensor, scale: Tensor) -> tuple[float, float]:
    noise, nudges = draw_noise(equation, whole_groups(equation, CONSISTENCY_PATHS), PILOT), [scale[None] / 10]
    if equation.value_dim > 1:
        # A move of all components may cancel where a move against each other does not.
        nudges.append(nudges[0] * (-1) ** torch.arange(equation.value_dim))
    if equation.mean_field is not None:
        # The same goes for the players.
        nudges.append(nudges[0] * (-1) ** torch.arange(len(noise.initial))[:, None])
    (x, *_), before, _ = trial_paths(equation, noise, offsets)

    def gain(held: Tensor | None) -> float:
        moved = (trial_paths(equation, noise, offsets[:, None] + nudge, held=held).targets for nudge in nudges)
        return float(
            torch.stack([(after - before).abs().mean(1) / nudges[0] for after in moved]).max().nan_to_num(math.inf)
        )

    return gain(None), gain(x)


def steered_components(probe: Probe, scale: Tensor) -> Tensor:
    """(d,): those of X whose step changes with Y or Z."""
    equation, brownian, jumps = probe.equation, probe.brownian(), probe.no_jumps()
    point = probe.point._replace(z=equation.zero_z(probe.point.x))
    y = point.value + 0.01 * scale * probe.source.normal(*point.value.shape)
    z = 0.01 * scale[:, None] * probe.source.normal(*equation.zero_z(point.x).shape)
    return (equation.step(point._replace(y=y, z=z), brownian, jumps) != equation.step(point, brownian, jumps)).any(0)


def girsanov_energy(equation: Equation, sample: Point, scale: Tensor, dependence: Dependence) -> float:
    """At the Z of g, and at a random Z of the size that Y's spread calls for: the larger of the two.

    Where Z steers X, the drift's part counts too. At an optimal control it cancels the driver's.
    """
    if not dependence.driver_uses_z:
        return 0.0
    x = sample.x
    [gradient] = slopes(equation.terminal, x)

    def hamiltonian(z: Tensor) -> Tensor:
        point = sample._replace(z=z)
        steered = (gradient * equation.drift(point).unsqueeze(1)).sum(2) if dependence.forward_uses_z else 0
        return equation.driver(point) + steered

    guesses = [z_of_terminal(equation, sample)]
    if not dependence.forward_uses_z:
        size = scale[:, None] / math.sqrt(equation.maturity * equation.brownian_dim)
        guesses.append(Source(0, x.device, x.dtype).normal(*guesses[0].shape) * size)
    thetas = (slopes(hamiltonian, guess)[0].diagonal(dim1=1, dim2=2).mean(2) for guess in guesses)
    return max(float(theta.square().sum(1).mean()) for theta in thetas) * equation.maturity
