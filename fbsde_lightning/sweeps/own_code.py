"""The user's own classes: how they reach a worker, and how a change in them is noticed."""

import pickle
import site
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import cloudpickle

from ..core.errors import InputError
from ..core.parts import PACKAGE, Part, arguments
from .job import Job

_UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError)


def _own_file(module: ModuleType | None) -> Path | None:
    """Its file, unless that belongs to Python's installation or to this package."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if module is None or not isinstance(file, str) or module.__name__.partition(".")[0] == PACKAGE:
        return None
    installed = file.startswith((sys.base_prefix, *site.getsitepackages(), site.getusersitepackages()))
    return None if installed or not Path(file).is_file() else Path(file)


def times_of_own_files() -> list[float]:
    """A worker that has imported one of them must not outlive a change in it."""
    files = map(_own_file, list(sys.modules.values()))
    return [file.stat().st_mtime for file in files if file is not None]


def _classes(value: object) -> Iterator[type]:
    """Of the parts in a value, with their bases."""
    if isinstance(value, Part):
        yield from type(value).__mro__
        yield from _classes(arguments(value))
    elif isinstance(value, type):
        yield from value.__mro__
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _classes(item)


def code_of(value: object) -> bytes:
    """The files of the user's classes in it. A notebook's class has none, and is the same only within one process."""
    found = []
    for cls in dict.fromkeys(_classes(value)):
        if (file := _own_file(sys.modules.get(cls.__module__))) is not None:
            found.append(file.read_bytes())
        elif cls.__module__ == "__main__":
            found.append(cloudpickle.dumps(cls))
    return b"".join(found)


def pickled(job: Job) -> bytes:
    """The problem's classes go whole, with the globals that they read, so a worker need not find their module."""
    modules = {sys.modules.get(cls.__module__) for cls in _classes(vars(job.request))}
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [module for module in modules if module and _own_file(module) and module.__name__ not in registered]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        with suppress(*_UNPICKLABLE):
            return bytes(cloudpickle.dumps(job))
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    except _UNPICKLABLE as error:
        raise InputError(f"{job.label} cannot be sent to a worker: {error}") from None
