"""The time of one estimate on one core, and on two processes that meet on the loopback address."""

import os
import tempfile
import time

import torch
from common import print_row
from torch import distributed, multiprocessing

import fbsde_lightning as fl
from fbsde_lightning.core.ranks import Ranks
from fbsde_lightning.estimation.value import ValueEstimator
from fbsde_lightning.training.resources import keeping_memory

# In points that the networks see.
WORK = 2e7


def timed(rank, count, checkpoint):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", rank=rank, world_size=count)
    model = fl.load(checkpoint).solver.fitted()
    distributed.barrier()
    started = time.perf_counter()
    with keeping_memory():
        estimator = ValueEstimator(model, 1, Ranks(count, rank), tolerance=1e-6)
        estimator.sharpen(lambda answer: False, goal=1e-6, most_work=WORK, deadline=None)
    if rank == 0:
        print_row(f"{count} process(es)", f"{time.perf_counter() - started:.1f} s", f"{estimator.work:.3g} points")
    distributed.destroy_process_group()


if __name__ == "__main__":
    os.environ |= {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29571"}
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    with tempfile.TemporaryDirectory() as root:
        solution = fl.solve(fl.Merton(), max_steps=100, default_root_dir=root, enable_progress_bar=False)
        for processes in (1, 2):
            multiprocessing.spawn(timed, (processes, solution.folder / "checkpoints/last.ckpt"), processes)
