"""Exact undiscounted calls E (F exp(L) - 1)⁺ at strike 1, where exp(L) has mean 1 and F is the forward."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, integrate, interpolate, special
from torch import Tensor

Complex = NDArray[np.complex128]
# z -> log E exp(z L(1)) of a Lévy process.
Exponent = Callable[[Complex], Complex]

_MAX_FREQUENCIES = 2**17
_TINY = 1e-300
# Where the FFT's frequencies run out, up to this many prices at a time get a quadrature of their own.
_FEW_PRICES = 64
_FILON_FREQUENCIES = np.sinh(np.linspace(0, math.asinh(1e12), 8193)) / 10


def black(log_forward: Tensor, variance: Tensor) -> Tensor:
    """The closed form, for a normal L."""
    deviation = variance.clamp(min=_TINY).sqrt()
    upper = log_forward / deviation + deviation / 2
    return log_forward.exp() * torch.special.ndtr(upper) - torch.special.ndtr(upper - deviation)


def poisson_terms(mean: float) -> NDArray[np.int64]:
    """The counts that hold all but about 1e-12 of a Poisson law, for any mean up to `mean`."""
    counts = np.arange(int(mean + 9 * math.sqrt(mean)) + 16)
    return counts[: 1 + np.argmax(special.pdtrc(counts, mean) < 1e-12)]


def merton_series(
    log_forward: Tensor, left: Tensor, volatility: float, intensity: float, jump_mean: float, jump_std: float
) -> Tensor:
    """Given the number of jumps in the time `left`, L is normal. Both tensors are (n, 1)."""
    growth = jump_mean + jump_std**2 / 2
    expected = intensity * left
    centred = log_forward - expected * math.expm1(growth)
    total = torch.zeros_like(centred)
    # Under the asset's own measure jumps come exp(growth) times as often.
    for count in poisson_terms(float(expected.max()) * max(1, math.exp(growth))).tolist():
        chance = (torch.xlogy(count, expected) - expected - math.lgamma(count + 1)).exp()
        total = total + chance * black(centred + count * growth, volatility**2 * left + count * jump_std**2)
    return total


class FourierCall:
    """Lewis's formula by FFT, for any exponent and one time to maturity, as a function of the log-forward.

    It transforms the difference from the normal law that has the same E exp(L/2). That difference has no poles
    at ±i/2, which allows a coarse grid of frequencies. With `rough` it is coarser still, to check the other.
    """

    def __init__(self, exponent: Exponent, left: float, rough: bool = False) -> None:
        drift = exponent(np.ones(1, complex)).real

        def transform(frequencies: NDArray[np.floating]) -> Complex:
            z = (0.5 + 1j * frequencies).astype(complex)
            return np.exp(left * (exponent(z) - z * drift))

        self._variance = max(-8 * math.log(transform(np.zeros(1))[0].real), 1e-16)
        deviation = math.sqrt(self._variance)
        period = (40 + 20 * deviation) * (0.8 if rough else 1)
        spacing = 2 * math.pi / period
        count = 2**8
        while count < _MAX_FREQUENCIES:
            last = spacing * count * np.linspace(0.5, 1, 16)
            if (np.abs(transform(last)) / last).max() < (1e-8 if rough else 1e-9) * deviation:
                break
            count *= 2
        self._slow = (exponent, left, 1 + rough) if count == _MAX_FREQUENCIES else None
        frequencies = spacing * np.arange(count)
        weight = frequencies**2 + 0.25
        integrand = (np.exp(-self._variance * weight / 2) - transform(frequencies)) / weight
        integrand[0] /= 2
        points = 4 * count
        gap = fft.fftshift(fft.ifft(integrand, points).real) * points * spacing / math.pi
        grid = (np.arange(points) - points // 2) * period / points
        # Every point near the strike, where short maturities have their kink, and ever fewer away from it.
        offsets = np.unique(np.geomspace(1, points // 4, 3000).astype(int))
        kept = points // 2 + np.concatenate([-offsets[::-1], [0], offsets])
        self._gap = interpolate.CubicSpline(grid[kept], gap[kept] * np.exp(grid[kept] / 2))

    def __call__(self, log_forward: Tensor) -> Tensor:
        inside = log_forward.clamp(self._gap.x[0], self._gap.x[-1])
        at = inside.detach().numpy()
        # The second term is zero, and gives autograd the spline's slope.
        gap = torch.from_numpy(self._gap(at)) + torch.from_numpy(self._gap(at, 1)) * (inside - inside.detach())
        value = black(log_forward, log_forward.new_tensor(self._variance)) + gap
        if self._slow is None or len(log_forward.unique()) > _FEW_PRICES:
            return value
        points, places = log_forward.detach().unique(return_inverse=True)
        return value + (torch.from_numpy(_slowly_decaying_call(*self._slow, points.numpy()))[places] - value).detach()


def _slowly_decaying_call(
    exponent: Exponent, left: float, finest: int, log_forward: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Lewis's formula for a law that is all but an atom, as a pure-jump law is at a short maturity.

    It transforms the difference from that atom by Filon's rule, which is exact for the oscillation, and so can reach
    frequencies of 1e11 in some thousands of steps.
    """
    moneyness = log_forward[:, None] - left * exponent(np.ones(1, complex)).real
    amplitude = np.expm1(left * exponent(np.asarray(0.5 + 1j * _FILON_FREQUENCIES, complex))) / (
        _FILON_FREQUENCIES**2 + 0.25
    )

    def integral(stride: int) -> NDArray[np.float64]:
        nodes, values = _FILON_FREQUENCIES[::stride], amplitude[::stride]
        widths, middles = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
        turn = moneyness * widths / 2
        even = (values[1:] + values[:-1]) * special.spherical_jn(0, turn)
        odd = np.diff(values) * special.spherical_jn(1, turn)
        return np.asarray((np.exp(1j * moneyness * middles) * (even + 1j * odd)).real @ widths / 2)

    correction = np.exp(moneyness[:, 0] / 2) / math.pi * (4 * integral(finest) - integral(2 * finest)) / 3
    return np.asarray(np.exp(log_forward) - np.exp(moneyness[:, 0].clip(max=0)) - correction)


def best_of_independent(
    log_forward: float, dim: int, variance: float, expected: float, jump_mean: float, jump_std: float, level: int
) -> float:
    """The call on the best of `dim` independent Merton assets: the integral over s > 1 of 1 - P(S < s)^dim."""
    counts = poisson_terms(expected * math.exp(abs(jump_mean) + jump_std**2))
    chances = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
    means = log_forward - variance / 2 - expected * math.expm1(jump_mean + jump_std**2 / 2) + counts * jump_mean
    deviations = np.sqrt(np.maximum(variance + counts * jump_std**2, _TINY))
    logs = np.linspace(0, max(float((means + deviations * (deviations + 9)).max()), 1e-9), 10000 * 2**level + 1)
    above = special.ndtr((means - logs[:, None]) / deviations) @ chances
    return float(integrate.simpson(-np.expm1(special.xlog1py(dim, -above.clip(max=1))) * np.exp(logs), x=logs))
