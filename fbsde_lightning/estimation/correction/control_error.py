"""What errors in Z cost where Z steers X.

The mismatch cannot tell. A direction with little noise hardly shows in it, and yet a control there may be far off. So
the error in Z is measured: it is the mean of (what the path went on to pay - Y) dW / dt, given the state. Two halves of
the paths each give a regression for it, and in the product of the two their noise cancels.
"""

import torch
from torch import Tensor

from ...equation.scheme.euler import z_from_gradient
from ...model.fitted import FittedModel
from ...model.gradient import Gradient
from ...model.trajectory import Trajectory
from ...noise.source import Source
from ...simulation.rollout import on_steps
from .adjoint import whitened
from .importance import after_rare_jumps, likelihood_ratios, weighted_shortfalls

# The error varies in time and is not linear in the state, but a richer regression would be mostly noise.
_PERIODS, _RANDOM_UNITS = 8, 12
_RIDGE = 1e-4


class ControlError:
    """Feed it batches, and then ask for `size`."""

    def __init__(self, model: FittedModel, gradient_of_u: Gradient) -> None:
        self._model, self._gradient_of_u = model, gradient_of_u
        self._sums: list[list[Tensor]] = [[], []]
        self._last: Trajectory | None = None
        self._batches = 0
        self._size: Tensor | None = None

    def _features(self, path: Trajectory) -> Tensor:
        """(steps, batch, any): a constant, the networks' inputs, and some fixed random tanh units on them."""
        seen = self._model.value.network_inputs(path.equation, path.t[:-1].flatten(0, 1), path.x[:-1].flatten(0, 1))
        mixing = Source(0, seen.device, seen.dtype).normal(seen.shape[1] + 1, _RANDOM_UNITS)
        units = torch.addmm(mixing[-1], seen, mixing[:-1] / seen.square().sum(1).mean().sqrt()).tanh()
        return torch.cat([torch.ones_like(seen[:, :1]), seen, units], 1).unflatten(0, path.y.shape[:2])

    def add(self, path: Trajectory) -> None:
        lengths = path.equation.times.diff().view(-1, 1, 1, 1)
        noise = whitened(path.equation, path.noise.brownian)
        ratios = likelihood_ratios(path)
        shortfalls = -path.errors() if ratios is None else path.while_inside(weighted_shortfalls(path, ratios))
        targets = (shortfalls.unsqueeze(3) * noise.unsqueeze(2) / lengths).flatten(2)
        features = self._features(path)
        both = torch.cat([features, targets], 2)
        pairs = zip((features * _weights(path)).chunk(_PERIODS), both.chunk(_PERIODS), strict=True)
        self._sums[self._batches % 2].append(
            torch.stack([a.flatten(0, 1).T @ b.flatten(0, 1) for a, b in pairs]).double()
        )
        self._last, self._batches, self._size = path, self._batches + 1, None

    def size(self) -> Tensor:
        """(k,): the second-order term that these errors cause, with its own noise added."""
        if self._size is None:
            with self._model.evaluating():
                self._size = self._measure()
        return self._size

    def _measure(self) -> Tensor:
        path = self._last
        assert path is not None
        features, errors = self._features(path), []
        for sums in self._sums:
            gram, moments = torch.stack(sums).sum(0).nan_to_num(0.0, 0.0, 0.0).tensor_split([features.shape[2]], 2)
            ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1) * torch.eye(len(gram[0])).to(gram)
            fits = torch.linalg.solve(gram + ridge, moments).to(features)
            errors.append(
                torch.cat([a @ b for a, b in zip(features.chunk(_PERIODS), fits, strict=True)]).view_as(path.z)
            )
        together, apart = (self._second_difference(path, (errors[0] + sign * errors[1]) / 2) for sign in (1, -1))
        return (together - apart).abs() + 2 * apart.abs() / (_PERIODS * features.shape[2]) ** 0.5

    def _second_difference(self, path: Trajectory, change: Tensor) -> Tensor:
        """∫ half the second difference of f + ∇u · drift, dt, where ∇u changes along with Z."""
        total, weights = torch.zeros_like(path.y[0, 0]), _weights(path)
        for steps, segment in path.equation.holding_means().segments:
            point, moved = on_steps(path.points, steps), change[steps].flatten(0, 1)
            z = path.z[steps].flatten(0, 1)
            gradient, diffusion = self._gradient_of_u.after_step(segment, point.t, point.x)[0], segment.diffusion(point)
            # A diffusion that all but vanishes on some rows must not turn the regression's noise into huge slopes.
            if diffusion.ndim == 2:
                slope = z_from_gradient(diffusion / (diffusion**2 + 0.01 * diffusion.square().mean(0) + 1e-30), moved)
            else:
                slope = moved @ torch.linalg.pinv(diffusion, rtol=1e-2)
            values = []
            for sign in (1, -1, 0):
                at = point._replace(z=z + sign * moved)
                values.append(segment.driver(at) + ((gradient + sign * slope) * segment.drift(at).unsqueeze(1)).sum(2))
            curvature = ((values[0] + values[1]) / 2 - values[2]) * weights[steps].flatten(0, 1)
            total += curvature.sum(0) * segment.dt / path.y.shape[1]
        return total


def _weights(path: Trajectory) -> Tensor:
    """(steps, batch, 1): what undoes the tilt up to each point. A check of their own has those after a rare jump."""
    weights, ratios = torch.ones_like(path.t[:-1]), likelihood_ratios(path)
    if ratios is not None:
        weights[1:] = ratios[:-1].cumprod(0)
    return weights * ~after_rare_jumps(path)[:-1]
