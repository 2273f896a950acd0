"""Configs and dotted options, merged into one set of settings in the syntax of Lightning's CLI.

LightningCLI itself is not used: it lets a checkpoint override the command line, imports what a checkpoint names,
drops arguments in silence, and answers a mistake with pages of usage.
"""

import contextlib
import inspect
import secrets
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from ..core.errors import InputError, shown, unknown, whole
from ..core.notes import is_new, keeping_notes
from ..core.parts import Part, describe
from ..estimation.verdict import checked_tolerance
from ..files.config import parse_yaml, read_config
from ..runs.request import Model, Request
from ..simulation.noise_batch import MAX_SEED
from ..solvers.base import Solver
from ..storage.building import build, find_class, import_module, parameters
from ..storage.recipes import KINDS
from ..training.data import NoiseDataModule
from ..training.trainer import OTHER_LIGHTNING, as_list
from .merging import merge_part, merge_plain, nested_items, rebased
from .values import convert

_SECTIONS = ("model", "data", "trainer", "seed_everything", "tolerance", "predict_tolerance", "ckpt_path")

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
        cls: type = classes[name]
    else:
        cls = find_class(name, object if option.startswith("trainer.") else KINDS.get(owner, Part), [])
    texts = [inspect.cleandoc(cls.__doc__ or ""), *([inspect.getdoc(Solver) or ""] if issubclass(cls, Solver) else [])]
    defaults = [
        f"    {key}: {'required' if item.default is item.empty else describe(item.default)}"
        for key, item in parameters(cls).items()
    ]
    return "\n\n".join([*texts, "\n".join(["Defaults:", *defaults])])


@dataclass
class Settings(Request):
    """Each layer overrides those before it. The model's go on top of a checkpoint's, so they are merged last."""

    model_layers: list[Layer] = field(default_factory=list)
    trusted_modules: list[str] = field(default_factory=list)
    """Those that a checkpoint's classes may come from."""

    def apply(self, layers: Iterable[Layer]) -> "Settings":
        for layer in layers:
            for key, value in nested_items(layer.content, "a config"):
                if key not in _SECTIONS:
                    raise unknown("key", key, _SECTIONS)
                if value is not None:
                    self._set(key, value, layer.folder)
        return self

    def with_a_fixed_seed(self) -> "Settings":
        """For a series of fits that are to share one."""
        seed = secrets.randbits(32) if self.draws_seed else self.seed or 0
        return replace(self, seed=seed, draws_seed=False)

    def with_model(self, content: object, folder: Path = Path()) -> "Settings":
        """A copy, with one more layer for the model."""
        return replace(self, model_layers=[*self.model_layers, Layer({"model": content}, folder)])

    def _set(self, section: str, content: Any, folder: Path) -> None:
        if section == "model":
            self.model_layers.append(Layer({"model": content}, folder))
        elif section == "tolerance":
            self.tolerance = checked_tolerance(content)
        elif section == "predict_tolerance":
            self.predict_tolerance = checked_tolerance(content, section)
        elif section == "seed_everything":
            if content is not False:
                self.draws_seed = content is True
                self.seed = None if content is True else whole("seed_everything", content, least=0, most=MAX_SEED)
        elif section == "ckpt_path":
            verbatim = content == "last" or "://" in str(content)
            self.ckpt_path = str(content if verbatim else folder / Path(str(content)).expanduser())
        elif section == "data":
            for key, value in nested_items(content, "data"):
                if key not in _DATA_KEYS:
                    raise unknown("data option", key, _DATA_KEYS)
                self.data[key] = convert(value, parameters(NoiseDataModule)[key].annotation, f"data.{key}", folder)
        else:
            for key, value in nested_items(content, "trainer"):
                self._set_trainer(key, value, folder)

    def _set_trainer(self, key: str, value: Any, folder: Path) -> None:
        if key.removesuffix("+") not in parameters(pl.Trainer):
            raise unknown("trainer option", key, parameters(pl.Trainer))
        if "lightning.pytorch." in repr(value):
            raise InputError(f"trainer.{key.removesuffix('+')} names a class that {OTHER_LIGHTNING}")
        value = rebased(key, value, folder)
        if key.endswith("+"):
            key = key.removesuffix("+")
            value = [*as_list(self.trainer.get(key)), *as_list(value)]
        self.trainer[key] = merge_plain(self.trainer.get(key), value)

    @cached_property
    def trainer_options(self) -> dict[str, Any]:
        # A callback may live in the problem's module, beside the config, which only the model's merging imports.
        with contextlib.suppress(InputError), keeping_notes():
            self.model_spec()
        accepted = parameters(pl.Trainer)
        return {
            # Lightning itself takes no plain number of seconds.
            key: value
            if key == "max_time" and isinstance(value, int | float)
            else convert(value, accepted[key].annotation, f"trainer.{key}", Path())
            for key, value in self.trainer.items()
        }

    def model_spec(self, stored: dict[str, Any] | None = None) -> dict[str, Any]:
        spec = stored or {"class_path": "Global", "init_args": {}}
        for layer in self.model_layers:
            spec = merge_part(spec, layer.content["model"], Solver, "model", layer.folder)
        return spec

    def model(self, stored: dict[str, Any] | None, seed: int) -> Model:
        for module in self.trusted_modules:
            import_module(module)
        spec, contents = self.model_spec(stored), [layer.content["model"] for layer in self.model_layers]
        if "problem" not in spec["init_args"]:
            raise InputError("no problem is given; try --config FILE, or --model.problem Merton")
        pl.seed_everything(seed, verbose=False)
        problem = build(spec["init_args"]["problem"], name="problem")
        named = stored or any(isinstance(content, str) or "class_path" in content for content in contents)
        return Model(problem, find_class(spec["class_path"], Solver) if named else None, spec["init_args"], {})

    def model_as_asked(self) -> object:
        # The same text beside other files is another model.
        return [[layer.content, layer.folder.resolve()] for layer in self.model_layers]

    def note(self, text: str) -> None:
        if is_new(text):
            print(f"note: {text}.", file=sys.stderr)
