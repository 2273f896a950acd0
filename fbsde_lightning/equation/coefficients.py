"""How a problem's methods are called. Each gets those of the things known at a `Point` that it names, and no others.

To give a method a new argument, name it in `SIGNATURES`. If it is known along paths, it is a field of `Point` too.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Signature(NamedTuple):
    required: str
    """The arguments that the method always gets."""
    optional: str
    """Those that it may name after them."""
    shape: str
    """Of its result."""


SIGNATURES = {
    "drift": Signature("t x y", "z mean control", "(n, d)"),
    "diffusion": Signature("t x y", "z mean control", "(n, d, brownian_dim)"),
    "step": Signature("t x y brownian jumps", "z mean control", "(n, d)"),
    "driver": Signature("t x y z jump_term", "mean control", "(n, k)"),
    "terminal": Signature("x", "mean", "(n, k)"),
    "statistics": Signature("t x y", "z mean", "(n, any)"),
    "exact_value": Signature("t x", "mean", "(n, k)"),
    "jump": Signature("t x mark", "source control", "(n, d)"),
    "intensity": Signature("t x", "source control", "(n, 1)"),
    "jump_weight": Signature("mark", "source", "(n, 1)"),
    "jump_integrand": Signature("t x mark u", "source", "(n, any)"),
    "after_jumps": Signature("t x jumps", "source control", "(n, d)"),
    "jump_compensator": Signature("t x", "source control", "(n, d)"),
    "features": Signature("t x", "", "(n, any)"),
    "obstacle": Signature("t x", "", "(n, 1)"),
    "domain": Signature("t x", "", "(n, any)"),
    "exit_value": Signature("t x", "", "(n, k)"),
    "event_state": Signature("t x", "", "(n, d)"),
    "event_value": Signature("t x y", "", "(n, k)"),
    "control_bounds": Signature("t x", "", "(n, p)"),
}
JUMP_METHODS = [name for name, signature in SIGNATURES.items() if "source" in signature.optional.split()]
_READ_BY_JUMPS = {word for name in JUMP_METHODS for words in SIGNATURES[name][:2] for word in words.split()}


class Point(NamedTuple):
    """What is known on n rows. A field is None where it is not known, or does not apply."""

    t: Tensor
    """(n, 1)"""
    x: Tensor
    """(n, d)"""
    y: Tensor | None = None
    """(n, k)"""
    z: Tensor | None = None
    """(n, k, m)"""
    jump_term: Tensor | None = None
    """G, (n, r)."""
    mean: Tensor | None = None
    """(n, s): the means of a mean field's statistics."""
    control: Tensor | None = None
    """(n, p)"""

    @property
    def value(self) -> Tensor:
        """y, for code that needs it."""
        assert self.y is not None
        return self.y

    def at(self, x: Tensor) -> "Point":
        """At another state, with all else held."""
        return Point(self.t, x, *self[2:])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Point":
        return Point._make([None if field is None else change(field) for field in self])

    @classmethod
    def stacked(cls, points: Sequence["Point"]) -> "Point":
        """The rows of all, one after the other."""
        return cls._make([None if field[0] is None else torch.cat(field) for field in zip(*points, strict=True)])

    def rows(self, chosen: Tensor | slice) -> "Point":
        return self.mapped(lambda field: field[chosen])

    def tiled(self, count: int) -> "Point":
        """All the rows, `count` times over."""
        return self.mapped(lambda field: field.repeat(count, *[1] * (field.ndim - 1)))

    def for_jumps(self) -> "Point":
        """Without the fields that no jump reads, which a quadrature would otherwise copy for each of its nodes."""
        return Point._make(
            [field if name in _READ_BY_JUMPS else None for name, field in zip(self._fields, self, strict=True)]
        )


@lru_cache(maxsize=1024)
def _arguments(function: Callable[..., object], name: str, bound: bool) -> tuple[list[str], frozenset[str]]:
    required, optional = (words.split() for words in SIGNATURES[name][:2])
    further = list(inspect.signature(function).parameters)[bound + len(required) :]
    return required, frozenset(further) & frozenset(optional)


def _arguments_of(method: Callable[..., object], name: str) -> tuple[list[str], frozenset[str]]:
    return _arguments(getattr(method, "__func__", method), name, hasattr(method, "__func__"))


def takes(problem: object, name: str) -> frozenset[str]:
    """The optional arguments that the problem's method names."""
    return _arguments_of(getattr(problem, name), name)[1]


def call(problem: object, name: str, point: Point | None = None, **further: object) -> Tensor:
    """`further` holds what is not of the point, such as a mark. An optional argument that is None is left out.

    Where a control problem's point has no control, the method is tried at the resting one.
    """
    method = getattr(problem, name)
    required, optional = _arguments_of(method, name)
    leading = [further[key] if key in further else getattr(point, key) for key in required]
    if not optional:
        return method(*leading)
    named = {key: further[key] if key in further else getattr(point, key, None) for key in optional}
    if "control" in named and named["control"] is None and point is not None:
        named["control"] = _resting_control(problem, point.x)
    return method(*leading, **{key: value for key, value in named.items() if value is not None})


def _resting_control(problem: Any, x: Tensor) -> Tensor | None:
    declared = problem.declarations.control
    return None if declared is None else declared.resting.to(x).expand(len(x), -1)


def overrides(problem: object, name: str) -> bool:
    """Whether the method is the problem's own, and not the default."""
    return not getattr(getattr(problem, name), "is_default", False)


def default(method: Callable[..., Any]) -> Any:
    """Marks a method of `Problem` for `overrides`."""
    method.is_default = True  # type: ignore[attr-defined]
    return method
