"""Objects that remember their constructor's arguments, so that a checkpoint can hold them as plain data."""

import copy
import inspect
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch

from .kinds import may_fit, says_no, wrong_kind
from .notes import keeping_notes

PACKAGE = __name__.partition(".")[0]
# Stands in a checkpoint for an argument that is not plain data.
UNSTORED = "__unstored__"

_T = TypeVar("_T")


class Unnamed(int):
    """A default that can be told from the same number when it is given."""


class Part:
    """The base of all that a config or a checkpoint may name: solvers, problems, payoffs, noise and reports."""

    given_arguments: tuple[tuple[Any, ...], dict[str, Any]]
    # Arguments to store in place of the given ones: a file's contents for its path, say.
    resolved_arguments: dict[str, Any]
    # Arguments that the class turns from plain data into objects by itself.
    left_as_data: ClassVar[Collection[str]] = ()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if args or kwargs:
            _check_kinds(cls, args, kwargs)
        part = super().__new__(cls)
        part.given_arguments = (args, kwargs)
        part.resolved_arguments = {}
        return part


@cache
def _shipped_parameters(cls: type) -> dict[str, inspect.Parameter]:
    """Those of the constructor, if it is one of ours. A user's annotations promise nothing."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    if not is_shipped(owner):
        return {}
    listed = list(inspect.signature(vars(owner)["__init__"], eval_str=True).parameters.values())[1:]
    return {item.name: item for item in listed if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)}


def _check_kinds(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """A value of another kind than declared passes if the constructor takes it, as programs may rely on that."""
    declared = _shipped_parameters(cls)
    for name, value in (dict(zip(declared, args, strict=False)) | kwargs).items():
        if name not in declared or may_fit(value, declared[name].annotation):
            continue
        if says_no(value) or not _can_be_built(cls, args, kwargs):
            raise wrong_kind(name, value, declared[name].annotation, declared[name].default)


def _can_be_built(cls: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    trial = Part.__new__(cls)
    trial.given_arguments = (args, kwargs)
    try:
        with keeping_notes(), torch.random.fork_rng(devices=[]):
            cls.__init__(trial, *args, **kwargs)
    except Exception:
        return False
    return True


def is_shipped(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == PACKAGE


def class_path(cls: type) -> str:
    """Shipped classes go by their bare name, so that stored files survive a move between modules."""
    return cls.__name__ if is_shipped(cls) else f"{cls.__module__}.{cls.__qualname__}"


def arguments(part: Part) -> dict[str, Any]:
    """All the arguments that `part` was built with, defaults included."""
    named, takes_others = _as_given(part)
    # A base class may have filled in an argument that the subclass's own constructor does not take.
    return named | {name: value for name, value in part.resolved_arguments.items() if name in named or takes_others}


def as_given(part: Part) -> dict[str, Any]:
    """The same, before the constructor has filled in any of them."""
    return _as_given(part)[0]


def store_as(part: Part, name: str, given: Any, plain: Any) -> None:
    """Record an argument as plain data, unless a subclass's constructor has made it from arguments of its own."""
    named, _ = _as_given(part)
    if name in named and named[name] is given:
        part.resolved_arguments[name] = plain


def _as_given(part: Part) -> tuple[dict[str, Any], bool]:
    """The arguments by name, and whether the constructor takes **kwargs."""
    args, kwargs = part.given_arguments
    signature = inspect.signature(type(part).__init__)
    bound = signature.bind(part, *args, **kwargs)
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            named[name] = value
    return named, any(item.kind is item.VAR_KEYWORD for item in signature.parameters.values())


def unwrapped(module: Any) -> Any:
    """The module inside what torch.compile returns."""
    return getattr(module, "_orig_mod", module)


def describe(value: Any) -> Any:
    """`value` as plain data, with `{class_path, init_args}` for each part."""
    if isinstance(value, Part):
        return {"class_path": class_path(type(value)), "init_args": describe(arguments(value))}
    if isinstance(value, dict) and all(isinstance(key, str | int) for key in value):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Unnamed):
        return int(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, torch.Tensor):
        return {"__tensor__": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"__array__": value.tolist()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    return {UNSTORED: type(value).__name__}


def placed(value: _T, device: torch.device, dtype: torch.dtype) -> _T:
    """A shallow copy of a part whose tensor attributes are on `device`, the floating ones in `dtype`."""

    def move(item: Any) -> Any:
        if isinstance(item, torch.Tensor):
            return item.to(device, dtype if item.is_floating_point() else item.dtype)
        if isinstance(item, torch.nn.Module):
            return copy.deepcopy(item).to(device, dtype)
        if isinstance(item, Part):
            clone = copy.copy(item)
            vars(clone).update({name: move(held) for name, held in vars(item).items() if name != "given_arguments"})
            return clone
        if type(item) in (list, tuple):
            return type(item)(map(move, item))
        if isinstance(item, tuple) and hasattr(item, "_fields"):
            return type(item)(*map(move, item))
        if type(item) is dict:
            return {key: move(held) for key, held in item.items()}
        return item

    # Tensors made in inference mode could not enter a later training step.
    with torch.inference_mode(False):
        return move(value)


@contextmanager
def in_float32() -> Iterator[None]:
    """Solvers are built in float32 whatever torch's default is, so that a seed means the same everywhere."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
