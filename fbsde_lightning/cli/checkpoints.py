"""The options that name a checkpoint, and the commands that are printed for one."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from ..core.parts import PACKAGE
from ..runs.resuming import locate
from ..solution.solution import Solution, load
from ..storage.building import is_spec, parameters
from ..storage.checkpoint import KEY
from .options import Options
from .settings import Settings


def add_checkpoint_options(parser: Options) -> None:
    parser.add_argument("--ckpt_path")
    parser.add_argument("--allow_import", action="append", default=[])


def open_solution(options: Any) -> Solution:
    return load(locate(options.ckpt_path), allow_import=options.allow_import)


def note_unrestored(checkpoint: dict[str, Any], settings: Settings) -> None:
    recorded = checkpoint[KEY].get("settings", {}).get("trainer", {})
    missing = [
        f"trainer.{key}" for key in parameters(pl.Trainer) if key in recorded.keys() - {*settings.trainer, "max_time"}
    ]
    if missing:
        print(f"note: a checkpoint does not restore {', '.join(missing)}; give it again to keep it.", file=sys.stderr)


def own_modules(spec: Any) -> list[str]:
    """The modules of the user's own classes in a spec."""
    if isinstance(spec, list):
        return [file for item in spec for file in own_modules(item)]
    if not isinstance(spec, dict):
        return []
    name = spec["class_path"].rpartition(".")[0] if is_spec(spec) else ""
    name = "" if name.partition(".")[0] in ("torch", PACKAGE) else name
    return list(dict.fromkeys([*([name] if name else []), *own_modules(list(spec.values()))]))


def resume_command(path: Path, model: dict[str, Any]) -> str:
    words = ["fbsde-lightning", "fit", "--ckpt_path", str(path)]
    for name in own_modules(model):
        file = getattr(sys.modules[name], "__file__", None) or ""
        words += ["--allow_import", file if Path(file).stem == name else name]
    return shell_line(words)


def shell_line(words: list[str]) -> str:
    """Windows's cmd.exe keeps single quotes."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
