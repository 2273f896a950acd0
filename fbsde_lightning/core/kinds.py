"""The kind of value that an argument takes, in words, and the one error for a value of another kind."""

import inspect
import numbers
import os
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from types import UnionType
from typing import Any

from .errors import InputError, shown

# For each plain kind: its name, that of several, and an example.
_WORDS: dict[Any, tuple[str, str, Any]] = {
    float: ("a number", "numbers", 0.5),
    int: ("a whole number", "whole numbers", 12),
    bool: ("true or false", "flags", True),
    str: ("text", "texts", None),
}


def alternatives(annotation: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _outer(kind: Any) -> Any:
    outer = typing.get_origin(kind) or kind
    return Sequence if outer in (list, tuple) else Mapping if outer is dict else outer


def _item(kind: Any) -> Any:
    return (*typing.get_args(kind), Any)[0]


def may_fit(value: Any, annotation: Any) -> bool:
    """False only where the kind is plainly another. Arrays and other objects are left to the constructor."""
    is_plain = value is None or isinstance(value, numbers.Number | str | list | tuple | dict | type)
    if annotation in (Any, inspect.Parameter.empty) or not is_plain:
        return True
    return any(_may_be(value, kind) for kind in alternatives(annotation))


def says_no(value: Any) -> bool:
    """As a flag, such a text would count as true."""
    return isinstance(value, str) and value.lower() in ("false", "no", "n", "off", "0")


def _may_be(value: Any, kind: Any) -> bool:
    outer = _outer(kind)
    if outer is typing.Literal:
        return isinstance(value, str)
    if outer is Sequence:
        return isinstance(value, list | tuple) and all(may_fit(item, _item(kind)) for item in value)
    if outer in (float, int):
        return isinstance(value, numbers.Number)
    if outer is bool:
        return value is None or isinstance(value, numbers.Number)
    if not inspect.isclass(outer):
        return True
    return isinstance(value, str | os.PathLike if issubclass(outer, os.PathLike) else outer)


def _in_words(kind: Any, several: bool = False) -> str:
    outer = _outer(kind)
    if kind in _WORDS:
        return str(_WORDS[kind][several])
    if outer is typing.Literal:
        return " or ".join(map(repr, typing.get_args(kind)))
    if outer is Sequence and _item(kind) is not Any:
        # The shipped classes take lists of any values only as dated ones.
        is_dated = _item(kind) == Sequence[Any]
        items = "[time, value] pairs" if is_dated else _in_words(alternatives(_item(kind))[0], several=True)
        return f"lists of {items}" if several else f"a list of {items}"
    name = getattr(outer, "__name__", str(outer))
    name = {"Sequence": "list", "Mapping": "mapping", "Path": "file", "Tensor": "tensor"}.get(name, name)
    if several:
        return f"{name} objects" if name[0].isupper() else f"{name}s"
    return f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"


def _example(kind: Any) -> Any:
    if _outer(kind) is Sequence:
        return [[0.5, 0.02]] if _item(kind) == Sequence[Any] else (item := _example(_item(kind))) and [item, 2 * item]
    kinds = alternatives(kind)
    if len(kinds) > 1:
        return next(filter(None, map(_example, kinds)), None)
    return _WORDS[kind][2] if kind in _WORDS else None


def _descendants(cls: Any) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _example_call(kinds: Sequence[Any]) -> str | None:
    """Of a public subclass that is shipped in the same folder as its base."""
    for base in filter(inspect.isclass, kinds):
        folder = base.__module__.rpartition(".")[0]
        for cls in _descendants(base) if folder.startswith(__name__.partition(".")[0]) else ():
            if cls.__module__.startswith(folder) and not cls.__name__.startswith("_"):
                return f"{cls.__name__}(...)"
    return None


def wrong_kind(name: str, value: Any, annotation: Any, default: Any = None) -> InputError:
    """Its example is the default, if there is one."""
    kinds = [kind for kind in alternatives(annotation) if kind is not type(None)]
    *others, last = dict.fromkeys(map(_in_words, kinds))
    example = _example(annotation) if default is None or default is inspect.Parameter.empty else default
    written = _example_call(kinds) if example is None else repr(example)
    such_as = "" if written is None or kinds == [bool] else f", such as {written}"
    hint = " (write a decimal point)" if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value) else ""
    got = (
        f"the class {value.__name__} itself, in place of {value.__name__}(...)"
        if inspect.isclass(value)
        else shown(value)
    )
    return InputError(f"{name} must be {', '.join(others)}{' or ' * bool(others)}{last}{such_as}; got {got}{hint}")
