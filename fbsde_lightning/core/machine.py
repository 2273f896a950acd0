"""What the machine has to offer."""

import os
from contextlib import suppress
from pathlib import Path

import loky
import psutil


def free_memory() -> int:
    """In bytes, within the limit of a container."""
    free = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free


def cores() -> int:
    """Those that this process may use, or as many as OMP_NUM_THREADS says."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(asked), 1) if asked.isdecimal() else int(loky.cpu_count())
