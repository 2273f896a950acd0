"""From the times and states that a user gives, by place or by name, to tensors."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.errors import InputError, shown, unknown
from ..core.notes import note
from ..equation.states import StateLayout


class PointError(InputError):
    """One of the points given to `predict` is at fault."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(f"point {index}: {reason}")
        self.index, self.reason = index, reason


def require(holds: Tensor, message: str) -> None:
    if not holds.all():
        raise PointError(int(holds.int().argmin()), message)


def as_points(layout: StateLayout, t: Any, x: Any, like: Tensor, name: str = "x") -> tuple[Tensor, Tensor]:
    """Times (n, 1) and states (n, d), with the device and the precision of `like`."""
    times = _numbers(t, "t", like).reshape(-1)
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        given, by_name = _by_name(layout, x, like)
    else:
        given, by_name = _by_place(layout, _numbers(x, name, like), name), set()
    lengths = {len(column) for column in given.values()} - {1}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(f"the states in {name} have different lengths, or are empty")
    if len(lengths | {len(times)} - {1}) > 1:
        raise InputError(f"t has {len(times)} times, but {name} has {max(lengths)} states")
    times = times.expand(max([len(times), *lengths]))
    components = {place: column.expand(len(times)) for place, column in given.items()}
    for place, extra in layout.extras.items():
        if place not in given:
            components[place] = extra.left_out(times, layout.initial[place])
            continue
        asked = components[place]
        components[place] = extra.to_component(times, asked) if place in by_name else asked
        if not (allowed := extra.allows(components[place]) & components[place].isfinite()).all():
            what = extra.name if place in by_name else f"x{place + 1}, which records {extra.name},"
            advice = f"; {_how_to_name(layout)}" * (place not in by_name)
            require(allowed, f"{what} must be {extra.allowed}, got {float(asked[~allowed][0]):g}{advice}")
    states = torch.stack([components[place] for place in sorted(components)], 1)
    if layout.extras.keys() & given.keys() - by_name and not isinstance(x, Mapping) and torch.as_tensor(x).ndim < 2:
        _say_how_it_was_read(layout, times, states)
    return times[:, None], states


def _numbers(given: Any, name: str, like: Tensor) -> Tensor:
    try:
        listed = given.tolist() if hasattr(given, "to_numpy") else given
        return torch.as_tensor(listed, dtype=like.dtype, device=like.device).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a list of numbers, such as 0.5; got {shown(given)}") from None


def _by_name(layout: StateLayout, x: Any, like: Tensor) -> tuple[dict[int, Tensor], set[int]]:
    """Each given component's values, and those of them that come under their own names."""
    places = {name: place for place in range(len(layout.names)) for name in layout.spellings(place)}
    given: dict[int, Tensor] = {}
    for name in x:
        if name not in places:
            raise unknown("state", name, layout.names)
        if places[name] in given:
            raise InputError(f"the state {layout.names[places[name]]} is given twice")
        given[places[name]] = _numbers(x[name], name, like).reshape(-1)
    if missing := [layout.names[place] for place in layout.own if place not in given]:
        raise InputError(f"the state {missing[0]} is missing; the states are {shown(layout.names)}")
    return given, {places[name] for name in x if name in layout.names}


def _by_place(layout: StateLayout, states: Tensor, name: str) -> dict[int, Tensor]:
    """The extra components may be left out, if all of them are."""
    d, own = len(layout.names), len(layout.own)
    if states.ndim < 2 and (d == 1 or states.numel() in (d, own)):
        states = states.reshape(-1, 1 if d == 1 else states.numel())
    if states.ndim != 2 or states.shape[1] not in (d, own) or not states.numel():
        advice = f"; {_how_to_name(layout)}" if layout.extras else ""
        raise InputError(f"{name} must have the shape (n, {d}), got {tuple(states.shape)}{advice}")
    return dict(zip(range(d) if states.shape[1] == d else layout.own, states.T, strict=True))


def _how_to_name(layout: StateLayout) -> str:
    example = {layout.names[place]: [float(f"{layout.initial[place]:g}")] * 2 for place in layout.own[:3]}
    return f"give points by name, as in {example}"


def _say_how_it_was_read(layout: StateLayout, t: Tensor, x: Tensor) -> None:
    """A flat list may have been meant as several prices."""
    read = ", ".join(f"{name} = {float(value[0]):g}" for name, value in layout.named(t, x).items())
    note(f"x was read as one state, with {read}; {_how_to_name(layout)}")
