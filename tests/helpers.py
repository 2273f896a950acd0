import csv
import json
import sys
from pathlib import Path

import torch
from fbsde_lightning.catalogue import SOLVERS
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fbsde_lightning as fl
from fbsde_lightning.core.parts import placed
from fbsde_lightning.simulation.data import draw_noise

ROOT = Path(__file__).parents[1]
CONFIGS, EXAMPLES = ROOT / "configs", ROOT / "examples"
NAMES = [solver.__name__ for solver in SOLVERS]
COMMAND = [sys.executable, "-m", "fbsde_lightning"]
RUN = Path("lightning_logs/version_0")
LAST = RUN / "checkpoints/last.ckpt"
SMALL = ["--model.problem", "Merton", "--model.problem.time_steps", "5", "--data.batch_size", "32"]


def solve(problem, solver="Global", steps=150, **options):
    return fl.solve(problem, solver, max_steps=steps, enable_progress_bar=False, logger=False, **options)


def in_float64(problem):
    return placed(problem, torch.device("cpu"), torch.float64)


def noise_of(solver, batch=8, key=0):
    return draw_noise(solver._equation, batch, key)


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
