"""What the benchmarks share: running the command, and printing Markdown tables."""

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

from fbsde_lightning.cli import main


def chosen(*names):
    """Those that the command line names, or else all."""
    return [name for name in names if name in sys.argv] or list(names)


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
            subprocess.run([sys.executable, "-m", "fbsde_lightning", *command], stdout=subprocess.DEVNULL, check=True)
        else:
            with contextlib.redirect_stdout(None):
                main(command)
        seconds = time.perf_counter() - started
        folder = root / "lightning_logs/version_0"
        result = json.loads((folder / "result.json").read_text())
        history = [list(map(float, line.split(","))) for line in (folder / "history.csv").read_text().splitlines()[1:]]
    figures = (
        f"{key}={result[key]:.3g}"
        for key in ("error", "path_error_y", "seconds", "converged")
        if result[key] is not None
    )
    print(config, *options, *figures, file=sys.stderr, flush=True)
    return result | {"process_seconds": seconds, "history": history}


def relative_error(result):
    return result["error"] / abs(result["reference"][0])


def side_by_side(function, cases, description):
    """{case: function(*case)}, with --jobs at a time. Only for benchmarks that report no time."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=2)
    jobs, one_thread = parser.parse_known_args()[0].jobs, ("OMP_NUM_THREADS", "1")
    with multiprocessing.get_context("fork").Pool(jobs, os.environ.__setitem__, one_thread) as pool:
        return dict(zip(cases, pool.starmap(function, cases, chunksize=1), strict=True))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
