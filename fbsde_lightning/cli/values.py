"""Checks one setting against its argument's type. jsonargparse does the conversion."""

import copy
import inspect
import math
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jsonargparse

from ..core.errors import InputError, unknown
from ..core.kinds import wrong_kind


def members(annotation: Any) -> Iterator[Any]:
    """A type, and all the types inside it."""
    yield annotation
    for inner in typing.get_args(annotation):
        yield from members(inner)


def convert(value: Any, annotation: Any, key: str, folder: Path, default: Any = None) -> Any:
    """`value` as `annotation` wants it. A path is taken relative to `folder`. An error cites `default`."""
    if any(isinstance(item, float) and math.isnan(item) for item in (value if isinstance(value, list) else [value])):
        raise InputError(f"{key} must be a number, got NaN")
    kinds = list(members(annotation))
    stored = isinstance(value, dict) and any(str(name).startswith("__") for name in value)
    if stored or annotation in (inspect.Parameter.empty, Any) or isinstance(annotation, str):
        return value
    if isinstance(value, str) and Path in kinds:
        return folder / Path(value).expanduser()
    if isinstance(value, str) and typing.get_origin(annotation) is typing.Literal and value not in kinds:
        raise unknown(key, value, typing.get_args(annotation))
    if isinstance(value, float) and value.is_integer() and int in kinds and (float not in kinds or value > 1):
        value = int(value)
    try:
        parser = jsonargparse.ArgumentParser(exit_on_error=False)
        parser.add_argument("--value", type=annotation)
    except ValueError:
        # It does not know the type, so the constructor must judge.
        return value
    try:
        if value is not None or type(None) in kinds:
            # jsonargparse writes into what it is given, which a run still has to record.
            converted = parser.instantiate(parser.parse_object({"value": copy.deepcopy(value)})).value
            return convert(converted, Any, key, folder)
    except InputError:
        raise
    except (jsonargparse.ArgumentError, TypeError, ValueError, OverflowError) as error:
        if isinstance(value, dict) or (isinstance(value, list) and any(isinstance(item, dict) for item in value)):
            raise InputError(f"{key}: {' '.join(str(error).split())[-300:]}") from None
    raise wrong_kind(key, value, annotation, default)
