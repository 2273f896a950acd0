"""A series of fits, each in a process of its own: a crash loses one fit, and each has its own peak memory."""

import hashlib
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.notes import what_was_said
from ..core.parts import UNSTORED, describe
from ..core.signals import Stop, deferring_signals, received_signal
from ..files.config import dump_config
from ..files.runs import CHECKPOINT, CONFIG, LOGS, read_result
from ..files.text import write_text
from ..runs.preparation import prepare
from .checkpoints import own_modules
from .settings import Settings

# Options that leave the result as it is, and so do not stand in the way of reuse.
_COSMETIC = ("enable_progress_bar", "max_time", "log_every_n_steps", "val_check_interval")


@dataclass
class Fit:
    root: Path
    config: dict[str, Any]

    @property
    def folder(self) -> Path:
        """The last attempt, of which there are several only if one died before its first checkpoint."""
        attempts = sorted((self.root / LOGS).glob("version_*"), key=lambda path: (len(path.name), path.name))
        return attempts[-1] if attempts else self.root / LOGS / "version_0"

    def result(self) -> dict[str, Any] | None:
        return read_result(self.folder)

    def run(self, label: str) -> dict[str, Any] | None:
        """Reuse, resume or start the fit. Returns None if it fails, and the process has then said why."""
        result = self.result()
        if result is not None and result["steps"] >= self.config["trainer"]["max_steps"]:
            print(f"{label}: reusing {self.folder}", file=sys.stderr)
            return result
        print(label, file=sys.stderr)
        write_text(self.root / CONFIG, dump_config(self.config))
        command = [sys.executable, "-m", "fbsde_lightning", "fit", "--config", str(self.root / CONFIG)]
        command += ["--trainer.default_root_dir", str(self.root)]
        if (self.folder / CHECKPOINT).is_file():
            command += ["--ckpt_path", str(self.folder / CHECKPOINT)]
        # The user's own classes are found where this process found them.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))} | what_was_said()
        return self.result() if _wait(command, environment) == 0 else None


def _wait(command: list[str], environment: dict[str, str]) -> int:
    """Pass a signal on, let the fit save, and then stop the series too."""

    def forward(number: int) -> None:
        # On Windows this would kill the fit, which gets the console's Ctrl-C by itself.
        if os.name != "nt":
            process.send_signal(signal.SIGTERM)

    with deferring_signals():
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        with deferring_signals(forward):
            if received_signal():
                forward(received_signal())
            code = process.wait()
    if received_signal():
        print("The same command continues the whole series.", file=sys.stderr)
        raise Stop(received_signal())
    return code


def plan(settings: Settings, out: Path, name: str) -> Fit:
    """Check the settings, and name a folder by them and by the user's code, so that only the same fit is reused."""
    if settings.ckpt_path is not None:
        raise InputError("--ckpt_path does not apply here; run the same command again to continue")
    config = prepare(settings).config
    if UNSTORED in repr(describe(config)):
        raise InputError("each fit starts from a written config, so the problem's arguments must be plain data")
    trainer = {key: value for key, value in sorted(config["trainer"].items()) if key not in _COSMETIC}
    digest = hashlib.sha256(dump_config(config | {"trainer": trainer}).encode())
    for module in own_modules(config["model"]):
        digest.update(Path(sys.modules[module].__file__ or os.devnull).read_bytes())
    return Fit(out / "runs" / f"{name}-{digest.hexdigest()[:8]}", config)
