"""How a problem's methods are called: each gets those optional arguments that it names, and no others."""

import inspect
from functools import lru_cache
from typing import Any

# For each method, the arguments that it always gets, and those that it may name after them.
SIGNATURES = {
    "drift": ("t x y", "z mean"),
    "diffusion": ("t x y", "z mean"),
    "step": ("t x y brownian jumps", "z mean"),
    "driver": ("t x y z jump_term", "mean"),
    "terminal": ("x", "mean"),
    "statistics": ("t x y", "z mean"),
    "exact_value": ("t x", "mean"),
    "jump": ("t x mark", "source"),
    "intensity": ("t x", "source"),
    "jump_weight": ("mark", "source"),
    "jump_integrand": ("t x mark u", "source"),
    "after_jumps": ("t x jumps", "source"),
    "jump_compensator": ("t x", "source"),
    "features": ("t x", ""),
    "obstacle": ("t x", ""),
    "domain": ("t x", ""),
    "exit_value": ("t x", ""),
    "event_state": ("t x", ""),
    "event_value": ("t x y", ""),
}


@lru_cache(maxsize=1024)
def _named(function: Any, name: str, bound: bool) -> frozenset[str]:
    required, optional = SIGNATURES[name]
    further = list(inspect.signature(function).parameters)[bound + len(required.split()) :]
    return frozenset(further) & frozenset(optional.split())


def takes(problem: Any, name: str) -> frozenset[str]:
    """The optional arguments that the problem's method names."""
    method = getattr(problem, name)
    return _named(getattr(method, "__func__", method), name, hasattr(method, "__func__"))


def call(problem: Any, name: str, *arguments: Any, **optional: Any) -> Any:
    """An optional argument that is None does not apply to this problem, and is left out."""
    wanted = takes(problem, name)
    return getattr(problem, name)(*arguments, **{key: optional[key] for key in wanted if optional.get(key) is not None})


def overrides(problem: Any, name: str) -> bool:
    """Whether the method is the problem's own, and not the default."""
    return not getattr(getattr(problem, name), "is_default", False)


def default(method: Any) -> Any:
    """Marks a method of `Problem` for `overrides`."""
    method.is_default = True
    return method
