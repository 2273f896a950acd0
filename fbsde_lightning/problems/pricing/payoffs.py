"""What an option pays at maturity."""

from torch import Tensor

from ...core.errors import real
from ...core.parts import Part


class Payoff(Part):
    """A function from the assets' prices (n, d) to a payment (n, 1). Subclass it and define `__call__`."""

    def __call__(self, prices: Tensor) -> Tensor:
        raise NotImplementedError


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


class MaxCall(_Struck):
    """A call on the best of the assets."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices.max(1, keepdim=True).values - self.strike).relu()


class BasketCall(_Struck):
    """A call on the arithmetic mean of the assets."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices.mean(1, keepdim=True) - self.strike).relu()


class GeometricBasketCall(_Struck):
    """A call on the geometric mean of the assets."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices.log().mean(1, keepdim=True).exp() - self.strike).relu()
