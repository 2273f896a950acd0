"""What the environment says of how this process was started."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Set for the processes that Lightning starts beside the first on one node: the first one's id, and the nodes it uses.
_STARTED_BY = "FBSDE_LIGHTNING_STARTED_BY"


@contextmanager
def starting_helpers(nodes: int) -> Iterator[None]:
    before = os.environ.get(_STARTED_BY)
    os.environ[_STARTED_BY] = before if before and is_helper() else f"{os.getpid()} {nodes}"
    try:
        yield
    finally:
        del os.environ[_STARTED_BY]
        os.environ.update({_STARTED_BY: before} if before else {})


def is_helper() -> bool:
    """Whether Lightning has started this process beside the first."""
    return os.environ.get(_STARTED_BY, "").partition(" ")[0] == str(os.getppid())


def has_joined_as_a_helper() -> bool:
    """Then the first process speaks for it, and Lightning would kill that one if this one ended with an error code.

    Before that it must fail aloud, or the first would wait for it for half an hour.
    """
    is_initialized = getattr(sys.modules.get("torch.distributed"), "is_initialized", None)
    return is_helper() and is_initialized is not None and bool(is_initialized())


def launched_on_several_nodes() -> bool:
    """By torchrun, by SLURM, or by hand with a MASTER_PORT."""
    if is_helper():
        return not os.environ[_STARTED_BY].endswith(" 1")
    counts = [
        os.environ[name] for name in ("GROUP_WORLD_SIZE", "SLURM_STEP_NUM_NODES", "SLURM_NNODES") if name in os.environ
    ]
    return counts[0] != "1" if counts else "MASTER_PORT" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
