"""How a run uses the machine: its threads and its memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import torch

from ..core.machine import glibc, release_freed_memory
from ..solvers.base import Solver

# With fewer values than this in a step, more threads gain nothing, and lose much on a busy machine.
_VALUES_FOR_THREADS = 2**21
# The numbers of glibc's settings, and the most that its own heuristic ever raises them to.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL_LIMITS, _RAISED_LIMIT = (64 * 2**20, 32 * 2**20), 2**31 - 1


def threads(solver: Solver, batch: int) -> AbstractContextManager[None]:
    values = batch * solver.stage.grid.steps * (solver.sizes.network_numbers + 8 * solver.problem.dim)
    return one_thread() if values < _VALUES_FOR_THREADS else nullcontext()


@contextmanager
def one_thread() -> Iterator[None]:
    """Unless the user has asked for a number."""
    before = torch.get_num_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def keeping_memory() -> Iterator[None]:
    """glibc hands large arrays back to the system after each step, and faulting them in again can take half of it."""
    if (libc := glibc()) is None or any(name.startswith("MALLOC_") for name in os.environ):
        yield
        return
    for setting in (_TRIM_THRESHOLD, _MMAP_THRESHOLD):
        libc.mallopt(setting, _RAISED_LIMIT)
    try:
        yield
    finally:
        for setting, limit in zip((_TRIM_THRESHOLD, _MMAP_THRESHOLD), _USUAL_LIMITS, strict=True):
            libc.mallopt(setting, limit)
        release_freed_memory()


def reset_peak_memory() -> None:
    """So that each of a worker's fits has a peak of its own. Only Linux allows it."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory_mb() -> float | None:
    """The process's peak resident memory. Linux's ru_maxrss would count the parent process's too."""
    status = Path("/proc/self/status")
    if status.is_file() and "VmHWM:" in (text := status.read_text()):
        return int(text.partition("VmHWM:")[2].split()[0]) / 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None
