"""The checkpoint format: Lightning's, with one more entry of plain data that says how to build the solver."""

import io
import os
import pickle
import warnings
import zipfile
from collections import Counter, OrderedDict, deque
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from .._version import __version__
from ..core.errors import InputError
from ..core.parts import Part, describe
from ..files.text import is_url, replacing, require_file
from .building import is_spec
from .schema import damaged_field

KEY = "fbsde_lightning"
FORMAT = 3
MAX_CHECKPOINT_BYTES = 8 * 2**30


def stamp(checkpoint: dict[str, Any], solver: Part, **entries: Any) -> None:
    """Add our entry, and see to it that the whole will load weights-only."""
    checkpoint.setdefault(KEY, {}).update(format=FORMAT, version=__version__, model=describe(solver), **entries)
    for name, content in checkpoint.items():
        if name.endswith("hyper_parameters"):
            checkpoint[name] = describe(dict(content))
        elif name != "state_dict":
            checkpoint[name] = _loadable(content, name)


def _loadable(value: Any, where: str) -> Any:
    if isinstance(value, Enum | np.generic | np.ndarray | os.PathLike):
        if isinstance(value, np.ndarray):
            return torch.from_numpy(value) if value.dtype.kind in "biufc" else _loadable(value.tolist(), where)
        return value.value if isinstance(value, Enum) else describe(value)
    if isinstance(value, dict):
        items = {_loadable(key, where): _loadable(item, f"{where}[{key!r}]") for key, item in value.items()}
        return type(value)(items) if type(value) in (OrderedDict, Counter) else items
    if isinstance(value, list | tuple | set | deque):
        return next((kind for kind in (tuple, set) if isinstance(value, kind)), list)(
            _loadable(v, where) for v in value
        )
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | torch.Tensor | torch.dtype):
        return value
    raise InputError(
        f"the checkpoint's {where} is a {type(value).__name__}, which could not be loaded safely; "
        "keep numbers, text, lists, dicts and tensors there"
    )


def migrate(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint of an earlier format up to this one, in place."""
    entry = checkpoint.get(KEY)
    if isinstance(entry, dict) and entry.get("format") == 1:
        # There was one source of jumps, and the covariance of dW was stored for the one length of step.
        weights = checkpoint["state_dict"]
        weights.pop("martingale.covariance", None)
        for name in [name for name in weights if name.startswith("martingale.jumps.")]:
            weights[name.replace("martingale.jumps.", "martingale.jumps.0.", 1)] = weights.pop(name)
        problem = entry["model"].get("init_args", {}).get("problem", {})
        if is_spec(problem) and problem["class_path"] == "SmartGrid" and isinstance(problem.get("init_args"), dict):
            # It was fixed then, and its default now depends on other arguments.
            problem["init_args"].setdefault("activation_level", 0.5)
        entry["format"], entry["first_format"] = 2, 1
    if isinstance(entry, dict) and entry.get("format") == 2:
        # Format 3 only adds entries, which earlier releases could not follow.
        entry["format"], entry["first_format"] = 3, entry.get("first_format", 2)


def read_checkpoint(location: str | os.PathLike[str]) -> dict[str, Any]:
    """Load a local checkpoint, weights-only, and check that this version can read it."""
    if is_url(location):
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
    if field := damaged_field(checkpoint, KEY):
        raise InputError(f"{path}: the checkpoint is damaged, as its {field} holds the wrong kind of value")
    migrate(checkpoint)
    return checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writes to the system's temporary folder first, which is not atomic across file systems."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if is_url(path):
            # A callback of the user's own may keep its copies anywhere.
            return super().save_checkpoint(checkpoint, path, storage_options)
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with replacing(Path(path)) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # Lightning also passes bare weights this way, from a process that it spawned.
        return torch.load(path, map_location="cpu", weights_only=True)
