"""The checkpoint format: Lightning's, with one more entry of plain data that says how to build the solver."""

import io
import os
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from .._version import __version__
from ..core.errors import InputError
from ..core.parts import Part, describe
from ..files.text import replacing, require_file

KEY = "fbsde_lightning"
FORMAT = 1
MAX_CHECKPOINT_BYTES = 8 * 2**30


def stamp(checkpoint: dict[str, Any], solver: Part, cycle: tuple[int, int] | None) -> None:
    checkpoint.setdefault(KEY, {}).update(
        format=FORMAT, version=__version__, model=describe(solver), cycle=cycle and list(cycle)
    )


def read_checkpoint(location: str | os.PathLike[str]) -> dict[str, Any]:
    """Load a local checkpoint, weights-only, and check that this version can read it."""
    if re.match(r"[a-z][a-z0-9+.-]+:/", os.fspath(location), re.IGNORECASE):
        raise InputError(f"{location}: checkpoints load from local files only; download it first")
    path = Path(location)
    require_file(path)
    foreign = InputError(f"{path}: not a checkpoint of fbsde-lightning")
    try:
        with path.open("rb") as file:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise foreign
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_CHECKPOINT_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_CHECKPOINT_BYTES // 2**30} GB")
            # torch.load does not check the checksums.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, EOFError, NotImplementedError, UnicodeError):
        raise InputError(f"{path}: the checkpoint is truncated or damaged") from None
    except (pickle.UnpicklingError, RuntimeError):
        raise foreign from None
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise foreign
    if entry["format"] > FORMAT:
        raise InputError(
            f"{path}: the checkpoint has the newer format {entry['format']}, and this version reads up to "
            f"format {FORMAT}; upgrade fbsde-lightning"
        )
    if not (
        isinstance(entry.get("model"), dict) and "cycle" in entry and {"state_dict", "global_step"} <= {*checkpoint}
    ):
        raise InputError(f"{path}: the checkpoint is incomplete")
    return checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writes to the system's temporary folder first, which is not atomic across file systems."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with replacing(Path(path)) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)
