"""Draws batches side by side. Each is named by its number, so no result depends on who has drawn it."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from ...core.machine import cores, free_memory
from ...core.ranks import Ranks
from ...core.signals import received_signal
from .running_mean import Batch, RunningMean

# The most that drawing one batch holds at a time.
_BYTES_OF_A_WORKER = 2**29


def add_batches(
    wanted: Sequence[tuple[RunningMean, int]], ranks: Ranks, on_the_cpu: bool, deadline: float | None = None
) -> None:
    """Each is a running mean and a batch's number. After the deadline or a signal, the rest are left out."""

    def draw(place: int) -> Batch | None:
        if received_signal() or (place and deadline is not None and time.monotonic() > deadline):
            return None
        samples, number = wanted[place]
        with torch.no_grad():
            values, cost = samples.draw(number)
        # A tensor that is sent to another rank would be put on the sender's device.
        return values.cpu(), cost

    places, threads = range(len(wanted)), torch.get_num_threads()
    workers = min(cores(), len(wanted), free_memory() // _BYTES_OF_A_WORKER) if on_the_cpu and ranks.count == 1 else 1
    # torch's own threads gain little on arrays this small, and their number would change the rounding.
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(max(workers, 1))
    try:
        drawn = list(pool.map(draw, places)) if workers > 1 else ranks.map(draw, places)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    for (samples, number), batch in zip(wanted, drawn, strict=True):
        if batch is not None:
            samples.record(number, *batch)


def add_in_order(wanted: Sequence[tuple[RunningMean, int]], ordered: int, ranks: Ranks, on_the_cpu: bool) -> None:
    """The batches from 1 to below `ordered` feed the checks, so they are drawn one after the other."""
    one_by_one = [[batch] for batch in wanted if 0 < batch[1] < ordered]
    side_by_side = [batch for batch in wanted if not 0 < batch[1] < ordered]
    for batches in filter(None, [*one_by_one, side_by_side]):
        add_batches(batches, ranks, on_the_cpu)
