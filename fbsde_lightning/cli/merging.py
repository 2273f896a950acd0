"""How a later setting goes on top of an earlier one: for a part, for a torch class, and for a Trainer option."""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..core.errors import InputError, shown, unknown
from ..core.notes import is_new
from ..core.parts import Part, class_path, describe
from ..optim.schedule import BUILT_IN
from ..storage.building import find_class, is_spec, parameters
from ..storage.recipes import KINDS
from .values import convert, members

# What the Trainer, its callbacks and its loggers call their folders.
_FOLDER_KEYS = ("default_root_dir", "dirpath", "save_dir")


def nested_items(content: Any, where: str) -> Iterator[tuple[str, Any]]:
    """A mapping's items, with a dotted key as a nest of mappings."""
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{where} must be a mapping of names to values, got {shown(content)}")
    for key, value in (content or {}).items():
        first, dot, rest = str(key).partition(".")
        yield first, {rest: value} if dot else value


def merge_part(current: Any, given: Any, kind: type, where: str, folder: Path) -> dict[str, Any]:
    """Apply a class name, or a mapping of arguments, to the spec of a part."""
    entries = list(nested_items({"class_path": given} if isinstance(given, str) else given, where))
    name = dict(entries).get("class_path", current["class_path"] if is_spec(current) else None)
    if "class_path" in dict(entries) and name in (None, ""):
        raise InputError(f"{where}.class_path is empty; name a class there, or leave the key out")
    if name is None:
        stray = next((key for key, _ in entries if key != "init_args" and "class" in key.lower()), None)
        if stray is not None:
            raise unknown(f"key of {where}", stray, ["class_path"])
        raise InputError(f"{where} has no class yet; give its class_path, or --{where} NAME, before its arguments")
    # A name given here is trusted, and one that a checkpoint left is not.
    cls = find_class(name, kind, [folder] if "class_path" in dict(entries) else None)
    accepted = parameters(cls)
    earlier = current.get("init_args", {}) if is_spec(current) else {}
    settled = {key: value for key, value in earlier.items() if key in accepted}
    dropped = [key for key in earlier if key not in accepted]
    if dropped and is_new(remark := f"{cls.__name__} does not take {', '.join(dropped)}; left out"):
        print(f"note: {remark}.", file=sys.stderr)

    for entry, content in entries:
        if entry == "class_path":
            continue
        for key, value in nested_items(content, f"{where}.init_args") if entry == "init_args" else [(entry, content)]:
            if key not in accepted:
                raise unknown(f"argument of {cls.__name__}", key, [*accepted, "init_args", "class_path"])
            parameter = accepted[key]
            kinds = (item for item in members(parameter.annotation) if inspect.isclass(item) and issubclass(item, Part))
            part_kind = next(kinds, Part if is_spec(value) and parameter.annotation is parameter.empty else None)
            if key in getattr(cls, "left_as_data", ()):
                settled[key] = _merge_recipe(settled.get(key), value, key, f"{where}.{key}", folder)
            elif part_kind is not None and value is not None:
                before = settled.get(key, describe(parameter.default))
                settled[key] = merge_part(before, value, part_kind, f"{where}.{key}", folder)
            else:
                settled[key] = convert(value, parameter.annotation, f"{where}.{key}", folder, parameter.default)
    return {"class_path": class_path(cls), "init_args": settled}


def _merge_recipe(current: Any, given: Any, role: str, where: str, folder: Path) -> Any:
    """The same for a torch class that a solver builds: a network, an optimizer or a scheduler."""
    if given is None or (role == "optimizer" and isinstance(given, str) and (given in BUILT_IN or given.islower())):
        return given
    return merge_part(current, given, KINDS[role], where, folder)


def rebased(key: str, value: Any, folder: Path) -> Any:
    """A Trainer option, with the folders in it taken relative to `folder`."""
    if isinstance(value, dict):
        return {name: rebased(str(name), item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [rebased(key, item, folder) for item in value]
    is_folder = key.rpartition(".")[2] in _FOLDER_KEYS and value is not None and "://" not in str(value)
    return str(folder / Path(str(value)).expanduser()) if is_folder else value


def merge_plain(current: Any, given: Any) -> Any:
    """Trainer options stay as they were written, for the config that a run records."""
    if not isinstance(given, dict):
        return given
    if isinstance(current, list) and current and "class_path" not in given:
        # As in Lightning's CLI, an argument goes to the item that was added last.
        return [*current[:-1], merge_plain(current[-1], given)]
    merged = dict(current) if isinstance(current, dict) else {}
    if isinstance(current, str):
        merged["class_path"] = current
    for key, value in nested_items(given, ""):
        if "class_path" in merged and key not in ("class_path", "init_args", "dict_kwargs"):
            key, value = "init_args", {key: value}
        merged[key] = merge_plain(merged.get(key), value)
    return merged
