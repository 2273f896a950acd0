"""Y and Z after a rare jump, by least squares on the paths that follow one (Longstaff and Schwartz, 2001).

Training has not been there, and Y may be thousands of times its usual size. Under a linear equation that does no
harm. But a nonlinear driver, a coupling or a decision reads Y, so on those paths the regression takes the networks'
place. The Newton step then corrects it as it corrects them.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.columns import matrix_times_vector
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...noise.source import Source
from ...simulation.rollout import on_steps, over_dates
from .importance import after_rare_jumps, likelihood_ratios

# The features are a constant, the state, and so many fixed random tanh units on it.
_UNITS = 12
# With fewer points for each coefficient, a fit would be mostly noise, so the last features are left out.
_POINTS_FOR_EACH = 8
# In standard deviations of the fitted states. Beyond, a fit is not extended.
_FARTHEST, _RIDGE = 5.0, 1e-6


class _Fit(NamedTuple):
    """Of one date. Stacked, each field leads with (steps,)."""

    centre: Tensor
    gain: Tensor
    coefficients: Tensor
    """(features, 1 + m, k): for Y, and for each component of Z."""
    low: Tensor
    high: Tensor


class Regression:
    """It is fitted on batches of the trained grid, and serves any finer grid."""

    def __init__(self, model: FittedModel, batches: Iterable[Trajectory]) -> None:
        self._model, self._times, start = model, model.equation.times, model.equation.start
        self._units = Source(0, start.device, start.dtype).normal(len(start) + 1, _UNITS)
        paths = list(batches)
        rare = [after_rare_jumps(path)[:-1, :, 0] for path in paths]
        ratios, values = list(map(likelihood_ratios, paths)), [path.terminal for path in paths]
        fits: list[_Fit] = []
        learned = list(values)
        for date, segment in reversed(list(enumerate(paths[0].equation.by_step()))):
            points, columns = [], []
            for path, chosen, ratio, value, later in zip(paths, rare, ratios, values, learned, strict=True):
                assert ratio is not None
                if path.operator is not None:
                    operator = path.operator.on_date(date)
                    value = operator.linearised(later[None], model.structure.floor).on_date(0).settle(value)
                moves = path.noise.brownian[date] + (0 if path.shift is None else path.shift[date] * segment.dt)
                points.append(on_steps(path.points, slice(date, date + 1)))
                columns.append((moves, ratio[date], value, chosen[date]))
            moves, ratio, value, chosen = map(torch.cat, zip(*columns, strict=True))
            chosen &= value.isfinite().all(1)
            if not chosen.any():
                break
            point = Point.stacked(points)
            fit = self._fit(segment, point.rows(chosen), moves[chosen], ratio[chosen], value[chosen])
            y, z = self._evaluate(fit, point.x)
            gained = segment.driver(point._replace(y=y, z=z)) * segment.dt
            # What each path went on to pay, with the noise that the hedge explains taken out.
            realised = y + ratio * (value + gained - matrix_times_vector(z, moves) - y)
            sizes = [len(path.terminal) for path in paths]
            values, learned, fits = list(realised.split(sizes)), list(y.split(sizes)), [fit, *fits]
        # The first dates have too few paths after a jump, and take the earliest fit.
        fits = fits[:1] * (len(self._times) - 1 - len(fits)) + fits
        self._fits = _Fit(*map(torch.stack, zip(*fits, strict=True))) if fits else None

    def _features(self, fit: _Fit, x: Tensor) -> Tensor:
        scaled = ((x - fit.centre) * fit.gain).clamp(-_FARTHEST, _FARTHEST)
        units = (scaled @ self._units[:-1] / x.shape[-1] ** 0.5 + self._units[-1]).tanh()
        return torch.cat([torch.ones_like(x[..., :1]), scaled, units], -1)

    def _fit(self, segment: Equation, point: Point, moves: Tensor, weights: Tensor, target: Tensor) -> _Fit:
        x, deviation = point.x, point.x.std(0, correction=0)
        gain = torch.where(deviation > 1e-5 * x.abs().mean(0), 1 / deviation, 0)
        fit = _Fit(x.mean(0), gain, x[:0], x[:0], x[:0])
        features, units = self._features(fit, x).double(), x.new_tensor([1, *[segment.dt**-0.5] * moves.shape[1]])
        design = features.unsqueeze(2) * (torch.cat([torch.ones_like(point.t), moves], 1) * units).unsqueeze(1)
        count = max(min(len(x) // _POINTS_FOR_EACH, design[0].numel()), 1)
        used = design.flatten(1)[:, :count]
        gram = used.T @ (used * weights)
        gram += _RIDGE * gram[0, 0] * torch.eye(count).to(gram)

        def fitted(target: Tensor) -> _Fit:
            solution = target.new_zeros(design[0].numel(), target.shape[1])
            solution[:count] = torch.linalg.solve(gram, used.T @ (target * weights).double())
            low, high = target.aminmax(dim=0)
            return fit._replace(
                coefficients=solution.unflatten(0, design.shape[1:]) * units[:, None], low=low, high=high
            )

        y, z = self._evaluate(fitted(target), x)
        return fitted(target + segment.driver(point._replace(y=y, z=z)) * segment.dt)

    def _evaluate(self, fit: _Fit, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y (..., n, k) and Z (..., n, k, m)."""
        both = (self._features(fit, x) @ fit.coefficients.flatten(-2)).unflatten(-1, fit.coefficients.shape[-2:])
        return both[..., 0, :].clamp(fit.low, fit.high), both[..., 1:, :].mT

    @property
    def is_fitted(self) -> bool:
        return self._fits is not None

    def at(self, times: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y and Z just after the times (dates,), at the states (dates, batch, d)."""
        assert self._fits is not None
        # A little later, so that rounding cannot put a date before itself.
        later = times + 0.01 * self._times.diff().min()
        dates = (torch.searchsorted(self._times, later) - 1).clamp(0, len(self._times) - 2)
        centre, gain, coefficients, low, high = (field[dates] for field in self._fits)
        return self._evaluate(_Fit(centre[:, None], gain[:, None], coefficients, low[:, None], high[:, None]), x)

    def put_into(self, path: Trajectory) -> Trajectory:
        """The paths, with these values in the place of the networks' after each rare jump."""
        rare, equation = after_rare_jumps(path)[:-1], path.equation
        if not rare.any():
            return path
        y, z = self.at(equation.times[:-1], path.x[:-1])
        path = replace(path, y=torch.where(rare, y, path.y))
        if self._model.structure.dependence.needs_z:
            path = replace(path, z=torch.where(rare[..., None], z, path.z))
        driver = over_dates(equation, lambda segment, point: segment.driver(point) * segment.dt, path.points)
        driver = driver if path.operator is None else path.operator.accrued(driver)
        if path.shift is not None:
            driver = driver - matrix_times_vector(z, path.shift) * equation.times.diff().view(-1, 1, 1)
        martingale = torch.where(rare, matrix_times_vector(z, path.noise.brownian), path.martingale)
        path = replace(path, driver=torch.where(rare, driver, path.driver), martingale=martingale)
        return path if path.operator is None else path.settled(path.operator, self._model.structure.floor)
