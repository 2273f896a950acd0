"""How the time of a training step on coupled Merton grows with the dates and the batch, on one thread."""

import contextlib
import multiprocessing
import time

import pytorch_lightning as pl
import torch
from common import print_header, print_row, solve

import fbsde_lightning as fl

BATCH, WARM_UP, TIMED = 1024, 8, 8


class TimedEnoughError(Exception):
    """Ends the run before its error estimate, which is not timed."""


class Clock(pl.Callback):
    def __init__(self):
        self.times = []

    def on_train_batch_end(self, *_):
        self.times.append(time.perf_counter())
        if len(self.times) == WARM_UP + TIMED:
            raise TimedEnoughError


def step_ms(name, dates, batch):
    torch.set_num_threads(1)
    clock, problem = Clock(), fl.Merton(coupling=0.1, time_steps=dates)
    with contextlib.suppress(TimedEnoughError):
        solve(problem, name, batch_size=batch, limit_val_batches=0, callbacks=[clock])
    return 1000 * (clock.times[-1] - clock.times[WARM_UP - 1]) / TIMED


def apart(*arguments):
    """In a process of its own, so that memory does not carry over."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(step_ms, arguments)


print_header("Solver", "Step (ms)", "Ten times the dates", "Ten times the batch")
for name in ("Global", "SumMultiStep2"):
    base, *larger = (apart(name, *size) for size in ((50, BATCH), (500, BATCH), (50, 10 * BATCH)))
    print_row(name, f"{base:.0f}", *(f"{ms / base:.1f} times" for ms in larger))
