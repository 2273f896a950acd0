import csv
import json
import os
import signal
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fbsde_lightning as fl
from fbsde_lightning.core.ranks import Ranks
from fbsde_lightning.equation.equation import CPU, Equation
from fbsde_lightning.simulation.noise_batch import draw_noise
from fbsde_lightning.solvers.suitability import paper_solvers

ROOT = Path(__file__).parents[1]
CONFIGS, EXAMPLES = ROOT / "configs", ROOT / "examples"
NAMES = [solver.__name__ for solver in paper_solvers()]
COMMAND = [sys.executable, "-m", "fbsde_lightning"]
RUN = Path("lightning_logs/version_0")
LAST = RUN / "checkpoints/last.ckpt"
SMALL = ["--model.problem", "Merton", "--model.problem.time_steps", "5", "--data.batch_size", "32"]


class SignalAt(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == self.step - 1:
            os.kill(os.getpid(), signal.SIGINT)


def solve(problem, solver="Global", steps=150, **options):
    return fl.solve(problem, solver, max_steps=steps, enable_progress_bar=False, logger=False, **options)


def miss(solution, truth=None):
    """The answer's largest relative error."""
    pairs = zip(solution.result["estimate"]["corrected_y0"], truth or solution.result["reference"], strict=True)
    return max(abs(answer / true - 1) for answer, true in pairs)


def covers(estimate, truth, within):
    """Each interval holds the truth, and reaches no further than this share of it to either side of its middle."""
    pairs = zip(estimate["interval"], truth, strict=True)
    return all(low <= true <= high <= low + 2 * within * abs(true) for (low, high), true in pairs)


def warnings_of(solution):
    return "; ".join(solution.result["estimate"]["warnings"])


def without(cls, *methods):
    """The class, with these methods back at their defaults."""
    return type(cls.__name__, (cls,), {name: getattr(fl.Problem, name) for name in methods})


def in_float64(problem):
    return Equation(problem, CPU, torch.float64)


def noise_of(solver, batch=8, key=0):
    group = solver.equation.population
    return draw_noise(solver.equation, batch if group is None else max(batch, group.size), key)


def shaken(solver):
    """A solver whose weights are all off zero, so that every term counts."""
    with torch.no_grad():
        for weights in solver.parameters():
            weights += 0.05 * torch.randn_like(weights) * weights.requires_grad
    return solver


def result(folder=RUN):
    return json.loads((folder / "result.json").read_text())


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def events(folder=RUN):
    return EventAccumulator(str(folder)).Reload()


def same_weights(first, second):
    first, second = (torch.load(path, weights_only=True)["state_dict"] for path in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


def assert_mean(samples, expected=0.0, deviations=4.5):
    """The mean over the first axis is the expected one, within its sampling error."""
    error = samples.std(0) / len(samples) ** 0.5
    assert ((samples.mean(0) - expected).abs() <= deviations * error + 1e-9).all()


def two_ranks_in_turn(monkeypatch):
    """For rank 0, and then for rank 1, which gets what rank 0 sent. Each must make the same calls."""
    sent = []

    def gather(ranks, value):
        if ranks.own == 0:
            sent.append(value)
            return [value, value]
        return [sent.pop(0), value]

    monkeypatch.setattr(Ranks, "gather", gather)
    return Ranks(2, 0), Ranks(2, 1)
