"""What the machine has to offer."""

import ctypes
import os
import sys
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


def glibc() -> ctypes.CDLL | None:
    """None under any other C library."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread alone, so other threads would add their own to it."""
    if (libc := glibc()) is not None:
        libc.malloc_trim(0)


def cores() -> int:
    """Those that this process may use, or as many as OMP_NUM_THREADS says."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(asked), 1) if asked.isdecimal() else int(loky.cpu_count())
