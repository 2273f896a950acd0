"""From --ckpt_path to settings, and the check that nothing given contradicts them."""

import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..core.errors import InputError, shown
from ..core.parts import UNSTORED
from ..estimation.solution import Solution, load
from ..files.runs import LOGS, newest_checkpoint
from ..storage.building import import_module, is_spec
from ..storage.checkpoint import KEY
from .options import Options
from .settings import Settings

# The Trainer options that change the weights. A resumed run must keep them.
_FIXED = {"precision": None, "accumulate_grad_batches": 1, "gradient_clip_val": None, "gradient_clip_algorithm": None}
# With these, they are all that a checkpoint may set: none can name a class to import or a place to write.
_RESTORED = (
    *_FIXED, "accelerator", "devices", "num_nodes", "max_steps", "val_check_interval", "log_every_n_steps",
    "limit_val_batches", "enable_progress_bar", "deterministic",
)  # fmt: skip


def add_checkpoint_options(parser: Options) -> None:
    parser.add_argument("--ckpt_path")
    parser.add_argument("--allow_import", action="append", default=[])


def locate(given: str, root: Path = Path()) -> str:
    if given != "last":
        return given
    found = newest_checkpoint(root)
    if found is None:
        raise InputError(f"--ckpt_path last: there is no run with a checkpoint under {root / LOGS}")
    return str(found)


def open_solution(options: Any) -> Solution:
    return load(locate(options.ckpt_path), allow_import=options.allow_import)


def _names_no_class(value: Any) -> bool:
    if isinstance(value, list):
        return all(isinstance(item, int) for item in value)
    return not isinstance(value, dict) and not (isinstance(value, str) and "." in value)


def stored_settings(checkpoint: dict[str, Any], allowed: list[str]) -> Settings:
    for module in allowed:
        import_module(module)
    entry, data = checkpoint[KEY], dict(checkpoint.get("NoiseDataModule", {}))
    recorded = entry.get("settings", {}).get("trainer", {})
    trainer = {key: value for key, value in recorded.items() if key in _RESTORED and _names_no_class(value)}
    if isinstance(recorded.get("strategy"), str) and recorded["strategy"].startswith("ddp"):
        trainer["strategy"] = "ddp"
    if recorded.get("logger") is False:
        trainer["logger"] = False
    trainer["precision"] = "64-true" if checkpoint["state_dict"]["value.scale"].dtype == torch.float64 else "32-true"
    if entry["cycle"] is not None:
        trainer["max_steps"] = entry["cycle"][1]
    seed = data.pop("seed", 0)
    return Settings(entry["model"], data, trainer, seed)


def note_unrestored(checkpoint: dict[str, Any], settings: Settings) -> None:
    recorded = checkpoint[KEY].get("settings", {}).get("trainer", {})
    missing = [f"trainer.{key}" for key in recorded if key not in settings.trainer and key != "max_time"]
    if missing:
        print(f"note: a checkpoint does not restore {', '.join(missing)}; give it again to keep it.", file=sys.stderr)


def _differences(stored: Any, given: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    if is_spec(stored) and is_spec(given):
        if stored["class_path"] != given["class_path"]:
            yield key, stored["class_path"], given["class_path"]
            return
        for name, value in stored["init_args"].items():
            yield from _differences(value, given["init_args"].get(name), f"{key}.{name}")
    elif stored != given and not (isinstance(stored, dict) and UNSTORED in stored):
        yield key, stored, given


def refuse_contradictions(stored: Settings, merged: Settings, model: dict[str, Any], training: bool) -> None:
    """`model` describes the solver that was built from `merged`, in the form that a checkpoint stores."""
    found = list(_differences(stored.model, model, "model"))
    if training:
        found += _differences(stored.seed, merged.seed, "seed_everything")
        for key, value in stored.data.items():
            found += _differences(value, merged.data[key] if merged.data[key] is not None else value, f"data.{key}")
        for key, default in _FIXED.items():
            old, new = (settings.trainer.get(key, default) for settings in (stored, merged))
            if key == "precision":
                old, new = (str(value or 32).removesuffix("-true") for value in (old, new))
            found += _differences(old, new, f"trainer.{key}")
    if found:
        key, old, new = found[0]
        raise InputError(
            f"{key} is {shown(new)} here, but {shown(old)} in the checkpoint; leave it out, or start a new run"
        )


def own_modules(spec: Any) -> list[str]:
    """The modules of the user's own classes in a spec."""
    if isinstance(spec, list):
        return [file for item in spec for file in own_modules(item)]
    if not isinstance(spec, dict):
        return []
    name = spec["class_path"].rpartition(".")[0] if is_spec(spec) else ""
    return list(dict.fromkeys([*([name] if name else []), *own_modules(list(spec.values()))]))


def resume_command(path: Path, model: dict[str, Any]) -> str:
    words = ["fbsde-lightning", "fit", "--ckpt_path", str(path)]
    for name in own_modules(model):
        file = getattr(sys.modules[name], "__file__", None) or ""
        words += ["--allow_import", file if Path(file).stem == name else name]
    return shlex.join(words)
