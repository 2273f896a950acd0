"""`compare`: several solvers and seeds on one problem."""

import argparse
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import UnsuitableSolverError, whole
from ..core.parts import class_path
from ..files.config import parse_yaml
from ..files.runs import HISTORY
from ..files.table import read_table, write_table
from ..reports.convergence import draw_convergence
from ..reports.figures import save
from ..reports.tables import aligned, number
from ..simulation.noise_batch import MAX_SEED
from ..solvers.base import Solver
from ..solvers.suitability import paper_solvers
from ..storage.building import find_class
from ..sweeps.job import Job
from .options import Options, items, output_folder
from .series import finish_series, plan
from .settings import Settings, read_layers

# Each column, and how the terminal shows it.
_COLUMNS = {
    "solver": "s", "seed": "d", "y0": ".7g", "reference": ".7g", "error": ".1e", "path_error_y": ".1e",
    "seconds": ".1f", "peak_memory_mb": ".0f", "steps": "d", "status": "s", "corrected_y0": ".7g", "half_width": ".1e",
}  # fmt: skip


def compare(arguments: list[str]) -> int:
    parser = Options()
    parser.add_argument("--out", type=output_folder)
    parser.add_list("--solvers")
    parser.add_list("--seeds")
    # One, since fits that share a machine would blur each other's times.
    parser.add_argument("--workers", type=int, default=1)
    options, rest = parser.read(arguments, "out", settings=True)
    settings = Settings().apply(read_layers(rest, parser.names)).with_a_fixed_seed()
    fits = _plan_all(settings, options)

    rows, histories, title, reference = [], [], "", None
    results = [done.result for done in finish_series(list(fits.values()), settings, options.workers)]
    for ((name, seed), fit), result in zip(fits.items(), results, strict=True):
        row: dict[str, Any] = {"solver": name, "seed": seed, "status": "failed"}
        if result is not None:
            title, reference = result["problem"], result["reference"]
            row = result | row | {"y0": result["y0"][0], "reference": reference and reference[0]}
            row["status"] = "ok" if result["converged"] else "not converged"
            answer, (low, high) = result["estimate"]["corrected_y0"][0], result["estimate"]["interval"][0]
            half_width = None if None in (answer, low, high) else max(high - answer, answer - low)
            row |= {"corrected_y0": answer, "half_width": half_width}
            history = read_table(fit.folder / HISTORY)
            histories.append((name, np.array([history.numbers(column) for column in range(2 + len(result["y0"]))]).T))
        rows.append([row.get(column) for column in _COLUMNS])

    write_table(options.out / "results.csv", list(_COLUMNS), rows)
    print(aligned(list(_COLUMNS), [list(map(number, row, _COLUMNS.values())) for row in rows]))
    print(f"Wrote {options.out / 'results.csv'}")
    if histories:
        print(f"Wrote {save(draw_convergence(title, histories, reference), options.out / 'convergence.png')}")
    return int(len(histories) < len(rows))


def _plan_all(settings: Settings, options: argparse.Namespace) -> dict[tuple[str, int], Job]:
    given = [parse_yaml(seed, "--seeds") for seed in items(options.seeds or [])]
    seeds = [whole("each seed", seed, least=0, most=MAX_SEED) for seed in given] or [settings.seed or 0]
    classes = [find_class(name, Solver, []) for name in items(options.solvers or [])] or paper_solvers()
    fits = {}
    for cls in classes:
        try:
            for seed in seeds:
                chosen = replace(settings.with_model(class_path(cls)), seed=seed)
                fits[cls.__name__, seed] = plan(chosen, options.out, f"{cls.__name__}-seed{seed}")
        except UnsuitableSolverError as error:
            if len(classes) == 1 or (not fits and cls is classes[-1]):
                raise
            print(f"Skipped: {error}", file=sys.stderr)
    return fits
