"""The names of X's components, and the extra ones that only record what a contract has been through."""

import math
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.errors import InputError, real, shown
from ..core.parts import Part
from ..files.titles import plain


class State(Part):
    """An extra component of X, such as whether a barrier has been reached. A point may leave it out.

    Args:
        name: As in points and in their files.
        values: The only values that it can take, such as [0, 1].
        low: In the place of `values`, its lowest value.
        high: Its highest.
        default: For a point that leaves it out. By default, its value in `initial_state`.
    """

    def __init__(
        self,
        name: str,
        values: Sequence[float] | None = None,
        low: float | None = None,
        high: float | None = None,
        default: float | None = None,
    ) -> None:
        if values is not None and (low is not None or high is not None or not len(values)):
            raise InputError(f"the state {name} takes either a list of values, or low and high")
        self.name = name
        self.values = None if values is None else [real(f"each value of {name}", value) for value in values]
        self.low = -math.inf if low is None else real(f"low of {name}", low)
        self.high = math.inf if high is None else real(f"high of {name}", high, least=self.low)
        self.default = None if default is None else real(f"the default of {name}", default)

    def allows(self, component: Tensor) -> Tensor:
        """(n,), for this component of n states."""
        if self.values is not None:
            return torch.isclose(component[:, None], component.new_tensor(self.values), atol=1e-6).any(1)
        return (component >= self.low) & (component <= self.high)

    @property
    def allowed(self) -> str:
        if self.values is not None:
            return " or ".join(f"{value:g}" for value in self.values)
        if self.high == math.inf:
            return "a finite number" if self.low == -math.inf else f"at least {self.low:g}"
        return f"at most {self.high:g}" if self.low == -math.inf else f"from {self.low:g} to {self.high:g}"

    # A shipped contract's X may hold another form of what users name. Times and values are (n,).

    def to_component(self, t: Tensor, value: Tensor) -> Tensor:
        return value

    def from_component(self, t: Tensor, component: Tensor) -> Tensor:
        return component

    def gain_in_waiting(self, time: float, x: Tensor) -> float:
        """What the component gains if the rest of the state x (d,) stands still for so long, as it does for theta."""
        return 0.0

    def left_out(self, t: Tensor, initial: float) -> Tensor:
        """The component, for points that do not give it."""
        return torch.full_like(t, initial if self.default is None else self.default)


class StateLayout:
    """What a problem's argument `states` declares.

    Attributes:
        names: One for each component. By default they are `positional`.
        positional: x, or x1 to xd. These always work too, and give X as it is.
        extras: By their places in X.
        own: The places of the other components.
    """

    def __init__(self, given: Sequence[str | State] | None, initial: Tensor) -> None:
        self.positional = numbered("x", len(initial))
        listed = self.positional if given is None else [given] if isinstance(given, str | State) else list(given)
        self.extras = {place: item for place, item in enumerate(listed) if isinstance(item, State)}
        self.names = [item.name if isinstance(item, State) else item for item in listed]
        self.own = [place for place in range(len(listed)) if place not in self.extras]
        self.initial = initial.tolist()
        self._check()

    def _check(self) -> None:
        if len(self.names) != len(self.initial):
            raise InputError(f"states has {len(self.names)} names, but initial_state has {len(self.initial)} numbers")
        for place, name in enumerate(self.names):
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"each of the states must be a name such as 'wealth', or a State; got {shown(name)}")
            if re.fullmatch(r"t|x\d+", plain(name)) and plain(name) != f"x{place + 1}":
                raise InputError(f"a state cannot be named {name}, which stands for the time or another component")
        if len(set(map(plain, self.names))) < len(self.names):
            raise InputError(f"two of the states have the same name: {shown(self.names)}")
        for place, extra in self.extras.items():
            for value in (self.initial[place], extra.default):
                if value is not None and not extra.allows(torch.tensor([value], dtype=torch.float64)):
                    raise InputError(f"the state {extra.name} must be {extra.allowed}, got {value:g}")

    def spellings(self, place: int) -> list[str]:
        """The names by which a point may give this component. The positional ones come first."""
        alone = ["x"] * (self.own == [place] and "x" not in map(plain, self.names[:place] + self.names[place + 1 :]))
        return list(dict.fromkeys([self.positional[place], f"x{place + 1}", *alone, self.names[place]]))

    def after_waiting(self, time: float) -> list[float]:
        """The initial state at a later time, if the market has stood still."""
        state = list(self.initial)
        for place, extra in self.extras.items():
            state[place] += extra.gain_in_waiting(time, torch.tensor(self.initial, dtype=torch.float64))
        return state

    def named(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """For states (..., d), and times that broadcast with (...)."""
        components = dict(zip(self.names, x.unbind(-1), strict=True))
        for extra in self.extras.values():
            own = components[extra.name]
            components[extra.name] = extra.from_component(t.expand_as(own).flatten(), own.flatten()).view_as(own)
        return components


def numbered(stem: str, count: int) -> list[str]:
    """spot, or spot1 and spot2."""
    return [stem] if count == 1 else [f"{stem}{index + 1}" for index in range(count)]
