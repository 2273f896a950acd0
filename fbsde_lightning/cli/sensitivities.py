"""`sensitivities`: derivatives of Y0 in the problem's arguments."""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..core.errors import InputError
from ..core.parts import arguments as arguments_of
from ..equation.problem import Problem
from ..estimation.verdict import with_error
from ..files.table import write_table
from ..problems.pricing.option import Option
from ..reports.tables import aligned
from ..runs.resuming import locate
from ..solution.perturbed import TIME, checked_entries, entries
from ..solution.queries import Query
from ..solvers.base import Solver
from ..storage.building import import_module
from ..storage.checkpoint import read_checkpoint
from ..training.processes import Place, on_all_processes
from ..training.trainer import check_trainer_options
from .checkpoints import add_checkpoint_options
from .options import Options, items, output_file
from .settings import Settings, read_layers

_COLUMNS = ["name", "argument", "order", "component", "value", "low", "high", "converged", "tenor"]


class Wanted(NamedTuple):
    title: str
    argument: str
    order: int = 1


def _greeks(problem: Problem) -> list[Wanted]:
    if not isinstance(problem, Option) or "spot" not in (given := arguments_of(problem)):
        raise InputError(f"--of is required; name arguments of {type(problem).__name__}, initial_state or time")
    wanted = [Wanted("delta", "spot"), Wanted("gamma", "spot", 2), Wanted("vega", "volatility"), Wanted("rho", "rate")]
    wanted.append(Wanted("", "variance"))
    return [*(item for item in wanted if item.argument in given), Wanted("theta", TIME)]


def sensitivities(arguments: list[str]) -> int:
    parser = Options()
    add_checkpoint_options(parser)
    parser.add_list("--of")
    parser.add_argument("--order", type=int, choices=(1, 2), default=1)
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--max_time", type=float)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options, rest = parser.read(arguments, "ckpt_path", settings=True)
    layers = read_layers(rest, parser.names)
    if stray := [key for layer in layers for key in layer.content if not str(key).startswith("trainer.")]:
        raise InputError(f"--{stray[0]} does not apply here; the problem is the checkpoint's")
    trainer = Settings().apply(layers).trainer_options
    check_trainer_options(trainer)
    # A plain call stays on the CPU, where the checkpoint is opened.
    on_all_processes(functools.partial(_measure, options, trainer.get("precision")), trainer or {"accelerator": "cpu"})
    return 0


def _print(solver: Solver, rows: list[list[Any]], warnings: list[str], out: Path | None) -> None:
    cells = []
    for title, label, order, component, value, _, high, converged, tenor in rows:
        argument = f"{label.partition('[')[0]}, from {tenor}" if tenor else label
        verdict = "yes" if converged else "NO"
        cells.append([title, argument + ", twice" * (order == 2), str(component), with_error(value, high), verdict])
    header = ["name", "derivative in", "component", "value, with its 95% margin", "converged"]
    shown = [0] * any(row[0] for row in rows) + [1] + [2] * (solver.problem.value_dim > 1) + [3, 4]
    print(aligned([header[column] for column in shown], [[line[column] for column in shown] for line in cells]))
    for warning in warnings:
        print(f"warning: {warning}.", file=sys.stderr)
    if out is not None:
        write_table(out, _COLUMNS, rows)
        print(f"Wrote {out}", flush=True)


def _read(options: argparse.Namespace) -> dict[str, Any]:
    if options.out is not None:
        output_file(options.out, Path(options.ckpt_path))
    return read_checkpoint(locate(options.ckpt_path))


def _measure(options: argparse.Namespace, precision: object, place: Place) -> None:
    checkpoint = place.ranks.first(lambda: _read(options))
    for module in options.allow_import:
        import_module(module)
    solver = Solver.restored(checkpoint)
    if precision is not None:
        solver.to(torch.float64 if str(precision).startswith("64") else torch.float32)
    wanted = [Wanted("", name, options.order) for name in items(options.of or [])] or _greeks(solver.problem)
    for item in wanted:
        # A mistake in the last name must not come after minutes of work.
        checked_entries(solver.equations.refiner, solver.problem, item.argument)
    query = Query(solver.to(place.device), options.tolerance, options.seed, options.max_time, True, place.ranks)
    rows, warnings = [], []
    for title, argument, order in wanted:
        for entry, reply in zip(entries(solver.problem, argument), query.derivatives(argument, order), strict=True):
            warnings += [f"{title or reply.label}: {warning}" for warning in reply.warnings]
            tenor = "" if entry.tenor is None else "{:g} to {:g}".format(*entry.tenor)
            for index, (value, width) in enumerate(zip(reply.answer.value, reply.answer.half_width, strict=True)):
                ends = float(value - width), float(value + width)
                rows.append([title, reply.label, order, index + 1, float(value), *ends, int(not reply.warnings), tenor])
    if place.ranks.own == 0:
        _print(solver, rows, warnings, options.out)
