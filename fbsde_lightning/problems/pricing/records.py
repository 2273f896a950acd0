"""The extra states in which an option records its past."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.errors import InputError
from ...equation.grid import SAME_DATE
from ...equation.states import State
from .payoffs import AsianCall


class KnockedIn(State):
    """X holds the chance of not being in yet. Only a barrier that is watched between dates leaves that in doubt."""

    def __init__(self, on_dates: bool) -> None:
        super().__init__("knocked_in", *([[0, 1]] if on_dates else [None, 0, 1]))

    def to_component(self, t: Tensor, value: Tensor) -> Tensor:
        return 1 - value

    def from_component(self, t: Tensor, component: Tensor) -> Tensor:
        return 1 - component


class Average(State):
    """Users name the average so far. X holds what that adds to the final average, in the log if it is geometric.

    Attributes:
        past: The share of the whole average that lies before time 0.
        initial: X's component at time 0.
    """

    def __init__(self, payoff: AsianCall, fixings: Sequence[float], maturity: float, assets: int) -> None:
        super().__init__("average", low=None if payoff.geometric else 0)
        self._geometric, self._fixings, self._maturity = payoff.geometric, fixings, maturity
        self._averaged, self._assets = payoff.averaged, assets
        self.past = payoff.so_far / (payoff.so_far + (len(fixings) or maturity))
        self.initial = 0.0
        if payoff.average is not None:
            self.initial = self.past * float(payoff.averaged(torch.tensor([[payoff.average]], dtype=torch.float64)))

    def to_come(self, t: Tensor, margin: float = SAME_DATE) -> Tensor:
        """(n, 1): the share of the average that is still to come, just after the times (n, 1)."""
        if not self._fixings:
            return (1 - self.past) * (1 - t / self._maturity)
        later = t.new_tensor(self._fixings) > t + margin * self._maturity
        return (1 - self.past) * later.to(t.dtype).mean(1, keepdim=True)

    @property
    def allowed(self) -> str:
        return "a positive price"

    def to_component(self, t: Tensor, value: Tensor) -> Tensor:
        # A point on a fixing's date comes before that fixing.
        taken = 1 - self.to_come(t[:, None], -2 * SAME_DATE)[:, 0]
        return taken * torch.where(value > 0, value.log() if self._geometric else value, torch.nan)

    def from_component(self, t: Tensor, component: Tensor) -> Tensor:
        """NaN while nothing has been averaged."""
        taken = 1 - self.to_come(t[:, None])[:, 0]
        mean = torch.where(taken > SAME_DATE, component / taken, torch.nan)
        return mean.exp() if self._geometric else mean

    def gain_in_waiting(self, time: float, x: Tensor) -> float:
        share = 0.0 if self._fixings else (1 - self.past) * time / self._maturity
        return share * float(self._averaged(x[None, : self._assets]))

    def left_out(self, t: Tensor, initial: float) -> Tensor:
        if (1 - self.to_come(t[:, None], -2 * SAME_DATE) > self.past + SAME_DATE).any():
            raise InputError("the state average is missing; it has a default only until the next price is averaged")
        return super().left_out(t, initial)
