"""Under SLURM, a fit that is warned of its time limit puts its job back in the queue, and later goes on."""

import logging
import os
import signal
import subprocess
from pathlib import Path
from typing import Any

from pytorch_lightning.plugins.environments import SLURMEnvironment

from ..core.launchers import is_helper
from ..core.signals import deferring_signals
from ..files.runs import CHECKPOINT, LOGS
from ..files.text import write_text
from ..training.trainer import as_list

_JOB_FILE = "slurm_job.txt"


def _job() -> str | None:
    job = os.environ.get("SLURM_JOB_ID")
    # A job may run several fits, one after the other or side by side.
    return job and f"{job} {os.environ.get('SLURM_ARRAY_TASK_ID', '')}".strip()


def mark_job(folder: Path, fingerprint: str) -> None:
    if job := _job():
        write_text(folder / _JOB_FILE, f"{job} {fingerprint}\n")


def requeued_checkpoint(root: Path, fingerprint: str) -> Path | None:
    """The checkpoint that this very SLURM job left of this very fit, before it was put back in the queue."""
    if os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
        return None
    marks = sorted((root / LOGS).glob(f"version_*/{_JOB_FILE}"), key=lambda path: -path.stat().st_mtime_ns)
    own = (mark.parent / CHECKPOINT for mark in marks if mark.read_text() == f"{_job()} {fingerprint}\n")
    return next((path for path in own if path.is_file()), None)


def requeue_signals(options: dict[str, Any]) -> list[int]:
    """SIGUSR1, as in Lightning, unless a `SLURMEnvironment` among the plugins names another or none."""
    if not _job():
        return []
    own = [plugin for plugin in as_list(options.get("plugins")) if isinstance(plugin, SLURMEnvironment)]
    if not own:
        return [signal.SIGUSR1]
    return [own[0].requeue_signal] if own[0].auto_requeue and own[0].requeue_signal else []


def requeue() -> None:
    """Only the job's first task asks for it."""
    if os.environ.get("SLURM_PROCID", "0") != "0" or is_helper():
        return
    job, log = os.environ["SLURM_JOB_ID"], logging.getLogger(__name__)
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    log.warning("note: putting job %s back in the queue.", job)
    try:
        # SLURM answers with SIGTERM, which must not cut this short.
        with deferring_signals(forward=lambda number: None):
            subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning("warning: the job could not be put back in the queue, so submit it again: %s", error)
