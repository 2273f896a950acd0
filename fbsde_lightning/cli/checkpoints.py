"""The options that name a checkpoint, and the commands that are printed for one."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path

from ..core.parts import PACKAGE
from ..runs.resuming import locate
from ..solution.solution import Solution, load
from ..storage.building import is_spec
from ..storage.checkpoint import KEY, read_checkpoint
from ..storage.schema import restorable_options
from .options import Options


def add_checkpoint_options(parser: Options) -> None:
    parser.add_argument("--ckpt_path")
    parser.add_argument("--allow_import", action="append", default=[])


def open_solution(options: argparse.Namespace) -> Solution:
    return load(locate(options.ckpt_path), allow_import=options.allow_import)


def own_modules(spec: object) -> list[str]:
    """The modules of the user's own classes in a spec."""
    if isinstance(spec, list):
        return [file for item in spec for file in own_modules(item)]
    if not isinstance(spec, dict):
        return []
    name = spec["class_path"].rpartition(".")[0] if is_spec(spec) else ""
    name = "" if name.partition(".")[0] in ("torch", PACKAGE) else name
    return list(dict.fromkeys([*([name] if name else []), *own_modules(list(spec.values()))]))


def how_to_resume(path: Path) -> str:
    words, entry = ["fbsde-lightning", "fit", "--ckpt_path", str(path)], read_checkpoint(path)[KEY]
    for name in own_modules(entry["model"]):
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        words += ["--allow_import", file if Path(file).stem == name else name]
    options = restorable_options(entry.get("settings", {}).get("trainer", {}))
    if (options.get("num_nodes") or 1) == 1:
        return f"Resume with:\n  {shell_line(words)}"
    # A node that cannot read the checkpoint must be told how to join the others.
    for name in ("num_nodes", "devices", "accelerator", "strategy"):
        words += [f"--trainer.{name}", str(options[name])] if options.get(name) else []
    return f"Resume with this on every node, started as before:\n  {shell_line(words)}"


def shell_line(words: list[str]) -> str:
    """Windows's cmd.exe keeps single quotes."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
