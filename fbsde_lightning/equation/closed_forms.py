"""What a subclass of a shipped problem must not inherit.

A shipped class has closed forms for its step, its jumps and its solution. They hold for its own coefficients only.
"""

import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from ..core.parts import PACKAGE, is_shipped
from .coefficients import SIGNATURES

# Each closed form, and the methods whose values it has built in.
_BUILT_IN = {
    "after_jumps": {"jump"},
    "jump_compensator": {"jump", "after_jumps"},
    "step": {"drift", "diffusion", "jump", "after_jumps", "jump_compensator"},
}
_STATE_THE_EQUATION = SIGNATURES.keys() - {"step", "jump_compensator", "features", "exact_value", "control_bounds"}


def owner(cls: type, name: str) -> type:
    return next(base for base in cls.__mro__ if name in vars(base))


def own_methods(cls: type) -> dict[str, Any]:
    """Those that the user wrote."""
    classes = [base for base in reversed(cls.__mro__) if not is_shipped(base)]
    return {name: item for base in classes for name, item in vars(base).items() if inspect.isfunction(item)}


def names_used(cls: type) -> set[str]:
    """All the attributes and globals that the user's methods name."""
    written = [method for method in own_methods(cls).values() if not str(method.__module__).startswith(f"{PACKAGE}.")]
    return {name for method in written for name in _names(method.__code__)}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def drop_stale_closed_forms(cls: Any, base: type) -> None:
    """Put the defaults of `base`, which read the coefficients, in the place of closed forms that no longer hold."""
    if is_shipped(cls):
        return
    replaced = {name for name in (*_STATE_THE_EQUATION, *_BUILT_IN) if not is_shipped(owner(cls, name))}
    stale = [name for name, built_in in _BUILT_IN.items() if replaced & built_in]
    if not replaced & _BUILT_IN["step"] - set(cls.step_follows):
        stale = [name for name in stale if name != "step"]
    # On any other class, a method of this name is a helper.
    narrowed = not is_shipped(owner(cls, "control_bounds")) and cls.always_controlled
    if narrowed or replaced & _STATE_THE_EQUATION:
        # A subclass that calls the exact value builds its own equation on it.
        stale += ["reference"] if "exact_value" in names_used(cls) else ["reference", "exact_value"]
    for name in stale:
        if is_shipped(owner(cls, name)) and owner(cls, name) is not base:
            setattr(cls, name, vars(base)[name])
