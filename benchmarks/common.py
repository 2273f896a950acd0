"""What the benchmarks share: running a fit, and printing Markdown tables."""

import argparse
import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import fbsde_lightning as fl
from fbsde_lightning.cli import main
from fbsde_lightning.training.monitor import largest_error


def chosen(*names):
    """Those that the command line names, or else all."""
    return [name for name in names if name in sys.argv] or list(names)


def option(name, default):
    """The whole numbers after --name on the command line."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(f"--{name}", type=int, nargs="+", default=default)
    return getattr(parser.parse_known_args()[0], name)


CONFIGS = Path(__file__).parents[1] / "configs"
SOLVERS = chosen("Global", "SumLocal1", "SumLocal2", "SumMultiStep1", "SumMultiStep2", "SumLocalReg", "SumMultiStepReg")


def fit(config, *options, timed=False):
    """One `fbsde-lightning fit`. Returns result.json, with the history and the whole time added.

    A timed fit has a process of its own, so that start-up counts and the peak memory is its own.
    """
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        command = ["fit", "--config", CONFIGS / f"{config}.yaml", *options, "--trainer.default_root_dir", root]
        command = [*map(str, command), "--trainer.enable_progress_bar=false"]
        started = time.perf_counter()
        if timed:
            process = [sys.executable, "-m", "fbsde_lightning", *command]
            subprocess.run(process, stdout=subprocess.DEVNULL, check=True, cwd=CONFIGS.parent)
        else:
            with contextlib.redirect_stdout(None):
                main(command)
        seconds = time.perf_counter() - started
        folder = root / "lightning_logs/version_0"
        result = json.loads((folder / "result.json").read_text())
        history = [list(map(float, line.split(","))) for line in (folder / "history.csv").read_text().splitlines()[1:]]
    print(config, *options, f"{seconds:.0f} s", file=sys.stderr, flush=True)
    return result | {"process_seconds": seconds, "history": history}


def solve(problem, solver=None, **options):
    """A Solution whose result also has the whole time, without Python's start-up."""
    with tempfile.TemporaryDirectory() as root:
        started = time.perf_counter()
        solution = fl.solve(problem, solver, default_root_dir=root, enable_progress_bar=False, logger=False, **options)
    solution.result["whole_seconds"] = time.perf_counter() - started
    return solution


def judged(label, make, truth, solver=None, **options):
    """A run's result, with the answer's relative error and whether its interval holds the truth."""
    try:
        result = solve(make(), solver, **options).result
    except fl.DivergenceError:
        print(label, solver, options, "diverged", file=sys.stderr, flush=True)
        return {"converged": False, "diverged": True, "miss": float("inf"), "covers": False, "whole_seconds": 0}
    estimate = result["estimate"]
    answers, intervals = estimate["corrected_y0"][: len(truth)], estimate["interval"][: len(truth)]
    result["miss"] = max(abs((answer or 0) / true - 1) for answer, true in zip(answers, truth, strict=True))
    result["covers"] = all(
        None not in pair and pair[0] <= true <= pair[1] for pair, true in zip(intervals, truth, strict=True)
    )
    parts = ", ".join(f"{name} {abs(part[0] / truth[0]):.3%}" for name, part in estimate["parts"].items() if part[0])
    if "lower_bound" in estimate:
        ends = (
            f"{estimate[end][0]:.7g} ± {estimate[end + '_margin'][0]:.2g}" for end in ("lower_bound", "upper_bound")
        )
        parts += f"; bounds {' and '.join(ends)}"
    print(
        f"{label} {result['solver']} {options}: off by {result['miss']:.3%} ({parts}), covers {result['covers']}, "
        f"{result['steps']} steps on {result['time_steps']} dates, {result['whole_seconds']:.0f} s, "
        f"{result['peak_memory_mb']:.0f} MB {estimate['warnings'] or ''}",
        file=sys.stderr,
        flush=True,
    )
    return result


def relative_error(result):
    """Of the solver's own Y0."""
    return result["error"] / abs(result["reference"][0])


def answer_error(result):
    return largest_error(result["estimate"]["corrected_y0"], result["reference"])


def _one_thread():
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def side_by_side(function, cases):
    """{case: function(*case)}, each in a process of its own with one thread, --jobs (2) at a time.

    Times taken so are upper bounds on what a run takes with the machine to itself. No ratio is made from them.
    """
    with multiprocessing.get_context("fork").Pool(*option("jobs", [2]), _one_thread, maxtasksperchild=1) as pool:
        return dict(zip(cases, pool.starmap(function, cases, chunksize=1), strict=True))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
