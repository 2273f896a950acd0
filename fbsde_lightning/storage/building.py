"""From `{class_path, init_args}` back to objects. Only parts are built, and only trusted text causes an import."""

import importlib
import inspect
import sys
import typing
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from ..core.errors import InputError, shown, unknown
from ..core.parts import PACKAGE, UNSTORED, Part, is_shipped

_LIBRARIES = ("torch", "torchmetrics", "pytorch_lightning", "lightning_fabric")
_TORCH_PARTS = ("torch.nn.", "torch.optim.")


def shipped() -> dict[str, type[Part]]:
    """The classes that configs and checkpoints name without a module: the exported parts, other than their bases."""
    exported = vars(importlib.import_module(f"{PACKAGE}.api"))
    parts = {name: item for name, item in exported.items() if inspect.isclass(item) and issubclass(item, Part)}
    return {name: item for name, item in parts.items() if name not in ("Problem", "Solver", "Payoff", "Report")}


def import_module(name: str, folders: Iterable[Path] = ()) -> ModuleType:
    """Import a module by its name or its .py file, from `folders` and the working folder too."""
    folders = [*folders, Path.cwd()]
    if name.endswith(".py"):
        if not Path(name).is_file():
            raise InputError(f"{name}: no such file")
        name, folders = Path(name).stem, [Path(name).parent, *folders]
    if not all(piece.isidentifier() for piece in name.split(".")):
        raise InputError(f"{shown(name)} is not the name of a module")
    top = name.partition(".")[0]
    # Only the folder that holds the module joins the path, so that other files there shadow nothing.
    home = next((folder for folder in folders if (folder / f"{top}.py").is_file() or (folder / top).is_dir()), None)
    if home is not None and str(home.resolve()) not in sys.path:
        sys.path.insert(0, str(home.resolve()))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name is None or not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"no module '{name}' in the working folder, beside the config, or installed") from None


def find_class(path: Any, kind: type = Part, folders: Iterable[Path] | None = None) -> Any:
    """The subclass of `kind` that `path` names. Its module is imported only if `folders` is given."""
    if not isinstance(path, str):
        raise InputError(f"class_path must be the name of a class, got {shown(path)}")
    noun = "class" if kind is Part else kind.__name__.lower()
    module_name, _, name = path.rpartition(".")
    members: dict[str, Any]
    if not module_name and not issubclass(kind, Part):
        members = vars(torch.nn) | vars(torch.optim) | vars(torch.optim.lr_scheduler)
    elif module_name.partition(".")[0] in ("", PACKAGE):
        members = shipped()
    elif folders is not None:
        members = vars(import_module(module_name, folders))
    elif isinstance(sys.modules.get(module_name), ModuleType) and (
        module_name != "__main__" or name in vars(sys.modules[module_name])
    ):
        # Not getattr, which a lazy module would answer with an import.
        members = vars(sys.modules[module_name])
    else:
        raise _not_imported(module_name, path)
    fitting: dict[str, Any] = {
        key: cls for key, cls in members.items() if inspect.isclass(cls) and issubclass(cls, kind)
    }
    if name in fitting:
        if folders is None and _is_library_internal(fitting[name]):
            raise InputError(f"{shown(path)} belongs to a library, and is none of torch.nn's or torch.optim's")
        return fitting[name]
    if name in members:
        raise InputError(f"{shown(path)} is not a {noun if kind is not Part else 'solver, problem, payoff or noise'}")
    raise unknown(noun, name, fitting)


def _is_library_internal(cls: type) -> bool:
    """Nobody chose to trust what our own dependencies have imported, and some of it loads files or runs code."""
    return cls.__module__.partition(".")[0] in _LIBRARIES and not cls.__module__.startswith(_TORCH_PARTS)


def _not_imported(module: str, path: str) -> InputError:
    if module == "__main__" or "<locals>" in module:
        return InputError(
            f"the checkpoint's class {shown(path)} was defined in a script or a function, so it cannot be imported; "
            "in Python, pass load(path, problem=...)"
        )
    return InputError(
        f"the checkpoint names the class {shown(path)}, and importing it would run that code. If you trust it, add "
        f"--allow_import {shown(module)[1:-1]} (or the path of its .py file); in Python, load(..., allow_import=[...])"
    )


def parameters(cls: type) -> dict[str, inspect.Parameter]:
    """The named arguments of a class, with those that its **kwargs may pass on to its bases."""
    found: dict[str, inspect.Parameter] = {}
    for base in cls.__mro__[:-1]:
        if "__init__" not in vars(base):
            continue
        try:
            signature = inspect.signature(vars(base)["__init__"], eval_str=True)
        except NameError:
            signature = inspect.signature(vars(base)["__init__"])
        listed = list(signature.parameters.values())[1:]
        for parameter in listed:
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                found.setdefault(parameter.name, parameter)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in listed):
            break
    return found


def is_spec(value: Any) -> bool:
    return isinstance(value, dict) and "class_path" in value


def _unstored(value: Any) -> bool:
    return isinstance(value, dict) and UNSTORED in value


def build(value: Any, kind: type = Part, name: str = "model") -> Any:
    """The inverse of `describe`."""
    if isinstance(value, list):
        return [build(item, name=name) for item in value]
    if not isinstance(value, dict):
        return value
    if UNSTORED in value:
        own = name in ("value_network", "martingale_network", "optimizer", "scheduler")
        raise InputError(
            f"the argument {name} was not plain data, so the checkpoint does not hold it; "
            f"give the run's --config again, or in Python pass load(path, {name if own else 'problem'}=...)"
        )
    if "__tensor__" in value or "__array__" in value:
        return _numbers(value, name)
    if not is_spec(value):
        return {key: build(item, name=key) for key, item in value.items()}
    return construct(find_class(value["class_path"], kind), value.get("init_args", {}))


def _numbers(value: dict[str, Any], name: str) -> torch.Tensor | np.ndarray:
    dtypes = {key: item for key, item in vars(torch).items() if isinstance(item, torch.dtype)}
    with suppress(TypeError, ValueError, KeyError, RuntimeError):
        if "__tensor__" in value:
            return torch.tensor(value["__tensor__"], dtype=dtypes[value["dtype"]] if "dtype" in value else None)
        if (array := np.array(value["__array__"])).dtype.kind in "biuf":
            return array
    raise InputError(f"the argument {name} is not an array of numbers")


def _takes_a_file(cls: type, name: str) -> bool:
    """Whether a shipped constructor would open the file that this argument names."""
    constructors = [base for base in cls.__mro__[:-1] if "__init__" in vars(base)]
    owner = next(
        (base for base in constructors if name in inspect.signature(vars(base)["__init__"]).parameters), object
    )
    return is_shipped(owner) and Path in typing.get_args(parameters(owner)[name].annotation)


def construct(cls: type[Part], described: dict[str, Any], **built: Any) -> Any:
    """An instance from its arguments as plain data. Those in `built` take their place."""
    if not isinstance(described, dict) or not all(isinstance(key, str) for key in described):
        raise InputError(f"the arguments of {cls.__name__} must be a mapping of names to values")
    for name, item in described.items():
        # A config's file is a Path by now. A checkpoint holds the file's contents, and never its name.
        if isinstance(item, str) and name not in built and _takes_a_file(cls, name):
            raise InputError(f"the checkpoint names a file for {name}, and a checkpoint may not open one")
    given = {
        key: item if key in cls.left_as_data and not _unstored(item) else build(item, name=key)
        for key, item in described.items()
        if key not in built
    } | built
    for name in given.keys() - parameters(cls).keys() if built else ():
        raise unknown(f"argument of {cls.__name__}", name, parameters(cls))
    try:
        inspect.signature(cls.__init__).bind(None, **given)
    except TypeError as error:
        raise InputError(f"{cls.__name__}: {error}") from None
    return cls(**given)
