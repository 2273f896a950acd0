"""The user's own classes: how they reach a worker, and how a change in them is noticed."""

import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType

import cloudpickle

from ..core.errors import InputError
from ..core.parts import PACKAGE, Part, arguments
from ..equation.closed_forms import names_used
from .job import Job

_UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError)
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "platstdlib")), *site.getsitepackages(), site.getusersitepackages())
_INSTALLED = tuple(os.path.join(folder, "") for folder in _LIBRARIES)


def _own_file(module: ModuleType | None) -> Path | None:
    """Its file, unless that belongs to Python's installation or to this package."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if module is None or not isinstance(file, str) or module.__name__.partition(".")[0] == PACKAGE:
        return None
    return None if file.startswith(_INSTALLED) or not Path(file).is_file() else Path(file)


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


def _own_modules(value: object) -> list[ModuleType]:
    """Those of the user's classes in it, and all of the user's that they import from, directly or not."""
    found = [sys.modules.get(cls.__module__) for cls in _classes(value)]
    found = [module for module in dict.fromkeys(found) if _own_file(module) or module is sys.modules["__main__"]]
    for module in found:
        for item in list(vars(module).values()):
            named = isinstance(item, type | FunctionType)
            source = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__) if named else None
            found += [source] if _own_file(source) and source not in found else []
    return [module for module in found if module is not None and _own_file(module)]


def code_of(value: object) -> bytes:
    """The files behind the user's classes in it, and those of their global numbers that the classes name.

    A notebook's class has no file, and is the same only within one process.
    """
    classes = list(dict.fromkeys(_classes(value)))
    used, found = {name for cls in classes for name in names_used(cls)}, []
    for module in _own_modules(value):
        numbers = {name: item for name, item in vars(module).items() if name in used and isinstance(item, int | float)}
        found += [Path(str(module.__file__)).read_bytes(), repr(numbers).encode()]
    if _own_file(sys.modules["__main__"]) is None:
        found += [cloudpickle.dumps(cls) for cls in classes if cls.__module__ == "__main__"]
    return b"".join(found)


def pickled(job: Job) -> bytes:
    """The problem's classes go whole, with the globals that they read, so a worker need not find their modules."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [module for module in _own_modules(vars(job.request)) if module.__name__ not in registered]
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
