"""What an option pays."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ...core.errors import InputError, real, shown, whole
from ...core.parts import Part

# How many of the leading prices a stopping rule sees.
_RANKED = 8


class Payoff(Part):
    """A function from the assets' prices (n, d) to a payment (n, 1). Subclass it and define `__call__`."""

    def __call__(self, prices: Tensor) -> Tensor:
        raise NotImplementedError

    def __repr__(self) -> str:
        args, kwargs = self.given_arguments
        written = [*map(repr, args), *(f"{name}={value!r}" for name, value in kwargs.items())]
        return f"{type(self).__name__}({', '.join(written)})"


class _Struck(Payoff):
    """An option with a strike.

    Args:
        strike: K, in the units of the spot.
    """

    def __init__(self, strike: float = 0.9) -> None:
        self.strike = real("strike", strike, above=0)


class Call(_Struck):
    """(S - strike)⁺ on one asset."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices - self.strike).relu()


class Put(_Struck):
    """(strike - S)⁺ on one asset."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (self.strike - prices).relu()


class DigitalCall(_Struck):
    """1 if one asset ends above the strike."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices > self.strike).to(prices.dtype)


class Ranked(_Struck):
    """A payoff that depends on the assets through their order."""

    def summary(self, prices: Tensor) -> Tensor:
        """The leading prices in order, and two means that tell how close behind the others are."""
        ratios = self._ratios(prices)
        leaders = ratios.topk(min(prices.shape[1], _RANKED), 1).values
        if prices.shape[1] <= _RANKED:
            return leaders
        fourth = (ratios / leaders[:, :1]).square().square()
        means = torch.stack([fourth.mean(1) ** (1 / 4), fourth.square().mean(1) ** (1 / 8)], 1)
        return torch.cat([leaders, means * leaders[:, :1]], 1)

    def _ratios(self, prices: Tensor) -> Tensor:
        raise NotImplementedError


class MaxCall(Ranked):
    """A call on the best of the assets."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices.max(1, keepdim=True).values - self.strike).relu()

    def _ratios(self, prices: Tensor) -> Tensor:
        return prices / self.strike


class WorstOfPut(Ranked):
    """A put on the worst of the assets."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (self.strike - prices.min(1, keepdim=True).values).relu()

    def _ratios(self, prices: Tensor) -> Tensor:
        return self.strike / (self.strike + prices)


class Basket(_Struck):
    """An option on a basket.

    Args:
        strike: K, in the units of the basket. It may be zero or negative, as for a spread.
        weights: One for each asset. By default each is 1 / d.
    """

    def __init__(self, strike: float = 0.9, weights: Sequence[float] | None = None) -> None:
        self.strike = real("strike", strike)
        if weights is not None and (isinstance(weights, str) or not hasattr(weights, "__len__")):
            raise InputError(f"weights must be a list of numbers, got {shown(weights)}")
        self.weights = None
        if weights is not None:
            self.weights = torch.tensor([real("each of the weights", float(w)) for w in weights], dtype=torch.float64)

    def mean(self, values: Tensor) -> Tensor:
        return values.mean(1, keepdim=True) if self.weights is None else values @ self.weights.to(values)[:, None]

    def level(self, prices: Tensor) -> Tensor:
        return self.mean(prices)


class BasketCall(Basket):
    """A call on the weighted sum of the assets, which by default is their mean."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (self.level(prices) - self.strike).relu()


class BasketPut(Basket):
    """A put on the weighted sum of the assets, which by default is their mean."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (self.strike - self.level(prices)).relu()


class GeometricBasketCall(BasketCall):
    """A call on the product of the assets to the powers `weights`, which by default is their geometric mean."""

    def level(self, prices: Tensor) -> Tensor:
        return self.mean(prices.log()).exp()


class AsianCall(_Struck):
    """A call on the price's average in time, or on that of the assets' mean. X gains the average so far.

    Args:
        strike: K, in the units of the spot.
        geometric: Average the log of the price.
        fixings: A number of equal dates, or a list of times, over which to average. By default, all times.
        average: For a trade that is already live, the average so far.
        so_far: How much that covers: the number of past fixings, or the past years if all times count.
    """

    # For a subclass that sets its own attributes.
    average: float | None = None
    so_far = 0.0

    def __init__(
        self,
        strike: float = 0.9,
        geometric: bool = False,
        fixings: int | Sequence[float] | None = None,
        average: float | None = None,
        so_far: float = 0.0,
    ) -> None:
        super().__init__(strike)
        self.geometric, self.fixings = geometric, fixings
        self.average = None if average is None else real("average", average, above=0)
        self.so_far = real("so_far", so_far, least=0) if fixings is None else whole("so_far", so_far, least=0)
        if (average is None) != (self.so_far == 0):
            covered = "years" if fixings is None else "number of fixings"
            raise InputError(f"a live AsianCall needs both the average and so_far, the {covered} that it covers")

    def averaged(self, prices: Tensor) -> Tensor:
        """(n, 1): what is averaged over time."""
        mean = prices.mean(1, keepdim=True)
        return mean.log() if self.geometric else mean

    def __call__(self, prices: Tensor) -> Tensor:
        """Of the average (n, 1), in the place of the prices."""
        return ((prices.exp() if self.geometric else prices) - self.strike).relu()


class Lookback(Payoff):
    """An option on one asset's highest or lowest price over some dates. X gains that extreme so far.

    Args:
        strike: K, in the units of the spot. None makes it floating: the extreme is then the strike.
        fixings: A number of equal dates, or a list of times, on which the price is looked at.
        extreme: For a trade that is already live, the extreme so far. By default, today's spot.
    """

    _sign: ClassVar[int]

    def __init__(
        self, strike: float | None = None, fixings: int | Sequence[float] = 12, extreme: float | None = None
    ) -> None:
        self.strike = None if strike is None else real("strike", strike, above=0)
        self.fixings, self.extreme = fixings, None if extreme is None else real("extreme", extreme, above=0)

    def updated(self, extreme: Tensor, price: Tensor) -> Tensor:
        wants_highest = (self._sign > 0) == (self.strike is not None)
        return torch.maximum(extreme, price) if wants_highest else torch.minimum(extreme, price)

    def __call__(self, prices: Tensor) -> Tensor:
        """Of the price and the extreme side by side, (n, 2)."""
        price, extreme = prices.split(1, 1)
        return (self._sign * (price - extreme if self.strike is None else extreme - self.strike)).relu()


class LookbackCall(Lookback):
    """(highest - strike)⁺, or (S - lowest)⁺ if the strike is floating."""

    _sign = 1


class LookbackPut(Lookback):
    """(strike - lowest)⁺, or (highest - S)⁺ if the strike is floating."""

    _sign = -1
