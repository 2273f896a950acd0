"""Configs and dotted options, merged into one set of settings in the syntax of Lightning's CLI.

LightningCLI itself is not used: it lets a checkpoint override the command line, imports what a checkpoint names,
drops arguments in silence, and answers a mistake with pages of usage.
"""

import inspect
import secrets
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from ..core.errors import InputError, shown, unknown, whole
from ..core.parts import Part, class_path, describe
from ..estimation.verdict import checked_tolerance
from ..files.config import parse_yaml, read_config
from ..optim.schedule import BUILT_IN
from ..runs.choice import choose_solver
from ..runs.resuming import Setup
from ..simulation.noise_batch import MAX_SEED
from ..solvers.base import Solver
from ..storage.building import build, construct, find_class, is_spec, parameters
from ..storage.recipes import KINDS
from ..training.data import NoiseDataModule
from ..training.trainer import OTHER_LIGHTNING, as_list
from .values import convert, members

_SECTIONS = ("model", "data", "trainer", "seed_everything", "tolerance", "predict_tolerance", "ckpt_path")
# What the Trainer, its callbacks and its loggers call their folders.
_FOLDER_KEYS = ("default_root_dir", "dirpath", "save_dir")
# LightningCLI's names for what is an argument of the solver here.
_ELSEWHERE = {"optimizer": "optimizer", "lr_scheduler": "scheduler"}
_DATA_KEYS = ("batch_size", "stratified")


@dataclass
class Layer:
    """One config file or one option. Paths in it are relative to `folder`."""

    content: dict[Any, Any]
    folder: Path


def read_layers(arguments: list[str], own_options: Iterable[str] = ()) -> list[Layer]:
    layers = []
    for name, text in _pairs(arguments):
        key, _, below = name.partition(".")
        if name in ("config", "c"):
            layers.append(Layer(read_config(Path(text)), Path(text).parent))
        elif key in _ELSEWHERE:
            raise InputError(f"--{key} is --model.{_ELSEWHERE[key]} here")
        elif key not in _SECTIONS:
            raise unknown("option", f"--{key}", [*(f"--{known}" for known in ("config", *_SECTIONS)), *own_options])
        elif below == "help" or below.endswith(".help"):
            print(_class_help(text, name))
            raise SystemExit(0)
        elif key in ("model", "data", "trainer") and not below and text.endswith((".yaml", ".yml")):
            layers.append(Layer({key: read_config(Path(text))}, Path(text).parent))
        else:
            is_path = name in ("ckpt_path", "trainer.default_root_dir")
            layers.append(Layer({name: text if is_path else parse_yaml(text, f"--{name}")}, Path()))
    return layers


def _pairs(arguments: list[str]) -> Iterator[tuple[str, str]]:
    words = iter(arguments)
    for word in words:
        if not word.startswith("--") and word != "-c":
            raise InputError(f"unexpected argument {shown(word)}; options look like --config FILE")
        name, equals, text = word.lstrip("-").partition("=")
        value = text if equals else next(words, None)
        if value is None or value.startswith("--"):
            known = name.partition(".")[0] in ("config", "c", *_SECTIONS)
            if known:
                raise InputError(f"--{name} needs a value")
        yield name, value or ""


def _class_help(name: str, option: str) -> str:
    owner = option.split(".")[-2]
    if option.startswith("trainer.") and "." not in name:
        known = vars(pl.callbacks) | vars(pl.loggers) | vars(pl.profilers) | vars(pl.strategies) | vars(pl.plugins)
        classes = {key: item for key, item in known.items() if inspect.isclass(item)}
        if name not in classes:
            raise unknown(f"class for trainer.{owner}", name, classes)
        cls: Any = classes[name]
    else:
        cls = find_class(name, object if option.startswith("trainer.") else KINDS.get(owner, Part), [])
    texts = [inspect.cleandoc(cls.__doc__ or ""), *([inspect.getdoc(Solver) or ""] if issubclass(cls, Solver) else [])]
    defaults = [
        f"    {key}: {'required' if item.default is item.empty else describe(item.default)}"
        for key, item in parameters(cls).items()
    ]
    return "\n\n".join([*texts, "\n".join(["Defaults:", *defaults])])


def _nested(content: Any, where: str) -> Iterator[tuple[str, Any]]:
    """A mapping's items, with a dotted key as a nest of mappings."""
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{where} must be a mapping of names to values, got {shown(content)}")
    for key, value in (content or {}).items():
        first, dot, rest = str(key).partition(".")
        yield first, {rest: value} if dot else value


def _merge_part(current: Any, given: Any, kind: type, where: str, folder: Path) -> dict[str, Any]:
    """Apply a class name, or a mapping of arguments, to the spec of a part."""
    entries = list(_nested({"class_path": given} if isinstance(given, str) else given, where))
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
    if dropped := [key for key in earlier if key not in accepted]:
        print(f"note: {cls.__name__} does not take {', '.join(dropped)}; left out.", file=sys.stderr)

    for entry, content in entries:
        if entry == "class_path":
            continue
        for key, value in _nested(content, f"{where}.init_args") if entry == "init_args" else [(entry, content)]:
            if key not in accepted:
                raise unknown(f"argument of {cls.__name__}", key, [*accepted, "init_args", "class_path"])
            parameter = accepted[key]
            kinds = (item for item in members(parameter.annotation) if inspect.isclass(item) and issubclass(item, Part))
            part_kind = next(kinds, Part if is_spec(value) and parameter.annotation is parameter.empty else None)
            if key in getattr(cls, "left_as_data", ()):
                settled[key] = _merge_recipe(settled.get(key), value, key, f"{where}.{key}", folder)
            elif part_kind is not None and value is not None:
                before = settled.get(key, describe(parameter.default))
                settled[key] = _merge_part(before, value, part_kind, f"{where}.{key}", folder)
            else:
                settled[key] = convert(value, parameter.annotation, f"{where}.{key}", folder)
    return {"class_path": class_path(cls), "init_args": settled}


def _merge_recipe(current: Any, given: Any, role: str, where: str, folder: Path) -> Any:
    """The same for a torch class that a solver builds: a network, an optimizer or a scheduler."""
    if given is None or (role == "optimizer" and isinstance(given, str) and (given in BUILT_IN or given.islower())):
        return given
    return _merge_part(current, given, KINDS[role], where, folder)


def _rebased(key: str, value: Any, folder: Path) -> Any:
    """A Trainer option, with the folders in it taken relative to `folder`."""
    if isinstance(value, dict):
        return {name: _rebased(str(name), item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [_rebased(key, item, folder) for item in value]
    is_folder = key.rpartition(".")[2] in _FOLDER_KEYS and value is not None and "://" not in str(value)
    return str(folder / Path(str(value)).expanduser()) if is_folder else value


def _merge_plain(current: Any, given: Any) -> Any:
    """Trainer options stay as they were written, for the config that a run records."""
    if not isinstance(given, dict):
        return given
    if isinstance(current, list) and current and "class_path" not in given:
        # As in Lightning's CLI, an argument goes to the item that was added last.
        return [*current[:-1], _merge_plain(current[-1], given)]
    merged = dict(current) if isinstance(current, dict) else {}
    if isinstance(current, str):
        merged["class_path"] = current
    for key, value in _nested(given, ""):
        if "class_path" in merged and key not in ("class_path", "init_args", "dict_kwargs"):
            key, value = "init_args", {key: value}
        merged[key] = _merge_plain(merged.get(key), value)
    return merged


@dataclass
class Settings(Setup):
    model: dict[str, Any] = field(default_factory=lambda: {"class_path": "Global", "init_args": {}})
    data: dict[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    tolerance: float | None = None
    predict_tolerance: float | None = None
    ckpt_path: str | None = None
    solver_named: bool = False

    def apply(self, layers: Iterable[Layer], sections: Iterable[str] = _SECTIONS) -> "Settings":
        for layer in layers:
            for key, value in _nested(layer.content, "a config"):
                if key not in _SECTIONS:
                    raise unknown("key", key, _SECTIONS)
                if key in sections and value is not None:
                    self._set(key, value, layer.folder)
        return self

    def _set(self, section: str, content: Any, folder: Path) -> None:
        if section == "model":
            self.model = _merge_part(self.model, content, Solver, "model", folder)
            self.solver_named |= isinstance(content, str) or "class_path" in content
        elif section == "tolerance":
            self.tolerance = checked_tolerance(content)
        elif section == "predict_tolerance":
            self.predict_tolerance = checked_tolerance(content, section)
        elif section == "seed_everything":
            if content is not False:
                chosen = secrets.randbits(32) if content is True else content
                self.seed = whole("seed_everything", chosen, least=0, most=MAX_SEED)
        elif section == "ckpt_path":
            verbatim = content == "last" or "://" in str(content)
            self.ckpt_path = str(content if verbatim else folder / Path(str(content)).expanduser())
        elif section == "data":
            for key, value in _nested(content, "data"):
                if key not in _DATA_KEYS:
                    raise unknown("data option", key, _DATA_KEYS)
                self.data[key] = convert(value, parameters(NoiseDataModule)[key].annotation, f"data.{key}", folder)
        else:
            for key, value in _nested(content, "trainer"):
                self._set_trainer(key, value, folder)

    def _set_trainer(self, key: str, value: Any, folder: Path) -> None:
        if key.removesuffix("+") not in parameters(pl.Trainer):
            raise unknown("trainer option", key, parameters(pl.Trainer))
        if "lightning.pytorch." in repr(value):
            raise InputError(f"trainer.{key.removesuffix('+')} names a class that {OTHER_LIGHTNING}")
        value = _rebased(key, value, folder)
        if key.endswith("+"):
            key = key.removesuffix("+")
            value = [*as_list(self.trainer.get(key)), *as_list(value)]
        self.trainer[key] = _merge_plain(self.trainer.get(key), value)

    @property
    def root(self) -> Path:
        return Path(self.trainer.get("default_root_dir") or ".")

    def trainer_options(self) -> dict[str, Any]:
        accepted = parameters(pl.Trainer)
        return {
            # Lightning itself takes no plain number of seconds.
            key: value
            if key == "max_time" and isinstance(value, int | float)
            else convert(value, accepted[key].annotation, f"trainer.{key}", Path())
            for key, value in self.trainer.items()
        }

    def build(self) -> tuple[Solver, NoiseDataModule]:
        if "problem" not in self.model["init_args"]:
            raise InputError("no problem is given; try --config FILE, or --model.problem Merton")
        pl.seed_everything(self.seed, verbose=False)
        problem = build(self.model["init_args"]["problem"], name="problem")
        cls = (
            find_class(self.model["class_path"], Solver)
            if self.solver_named
            else choose_solver(problem, self.tolerance, self.model["init_args"], self.predict_tolerance is not None)
        )
        solver: Solver = construct(cls, self.model["init_args"], problem=problem)
        return solver, NoiseDataModule(solver.problem, seed=self.seed, **self.data)
