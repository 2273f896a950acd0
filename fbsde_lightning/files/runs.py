"""Where a run's files are."""

import json
import math
from pathlib import Path
from typing import Any

from .text import write_text

LOGS = "lightning_logs"
CHECKPOINT = Path("checkpoints", "last.ckpt")
RESULT, CONFIG, HISTORY = "result.json", "config.yaml", "history.csv"


def new_folder(root: Path) -> Path:
    """Claim the next version_N. mkdir is atomic, so runs that start together get different ones."""
    (root / LOGS).mkdir(parents=True, exist_ok=True)
    suffixes = [path.name.removeprefix("version_") for path in (root / LOGS).glob("version_*")]
    number = max((int(suffix) + 1 for suffix in suffixes if suffix.isdecimal()), default=0)
    while True:
        try:
            (folder := root / LOGS / f"version_{number}").mkdir()
            return folder
        except FileExistsError:
            number += 1


def folder_of(checkpoint: Path) -> Path | None:
    """The run that a checkpoint lies in, or None if it has been taken out."""
    if checkpoint.resolve().parent.name != CHECKPOINT.parent.name:
        return None
    folder = (
        checkpoint.parent.parent
        if checkpoint.parent.name == CHECKPOINT.parent.name
        else checkpoint.resolve().parents[1]
    )
    return folder if folder.resolve().name.startswith("version_") or any(folder.glob("events.out.*")) else None


def newest_checkpoint(root: Path) -> Path | None:
    found = (root / LOGS).glob(f"version_*/{CHECKPOINT.as_posix()}")
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)


def read_result(folder: Path) -> dict[str, Any] | None:
    try:
        result = json.loads((folder / RESULT).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return result if isinstance(result, dict) else None


def write_result(folder: Path, result: dict[str, Any]) -> None:
    write_text(folder / RESULT, json.dumps(_finite(result), indent=2) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
