"""`predict`: the solution at the points of a CSV file."""

import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..core.notes import note
from ..estimation.verdict import checked_tolerance
from ..files.points import Wanted, read_points
from ..files.table import write_table
from ..files.text import require_file
from ..solution.points import PointError, as_points
from ..solution.queries import Query
from ..solution.solution import Solution
from .checkpoints import add_checkpoint_options, open_solution
from .options import Options, output_file


def _names(stem: str, shape: torch.Size) -> list[str]:
    """y, or y1 and y2; z1_2 for a matrix. An axis of length one gets no index."""
    return [stem + "_".join(map(str, index)) for index in product(*(range(1, size + 1) for size in shape if size > 1))]


def _corrected(solution: Solution, points: torch.Tensor, tolerance: float, seed: int) -> dict[str, list[Any]]:
    replies = Query(solution.solver, tolerance, seed, None, True).values(points[:, :1], points[:, 1:])
    values, ends = (np.array([getattr(item.answer, name) for item in replies]) for name in ("value", "interval"))
    columns: dict[str, list[Any]] = {}
    for stem, numbers in (("corrected_y", values), ("low", ends[..., 0]), ("high", ends[..., 1])):
        columns |= zip(_names(stem, torch.Size(values.shape[1:])), numbers.T.tolist(), strict=True)
    if failed := [item for item in replies if item.warnings]:
        print(
            f"warning: points that have not converged: {len(failed)}; at the first, {failed[0].warnings[0]}.",
            file=sys.stderr,
        )
    return columns | {"converged": [int(not item.warnings) for item in replies]}


def predict(arguments: list[str]) -> int:
    parser = Options()
    add_checkpoint_options(parser)
    parser.add_argument("--points", type=Path)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--seed", type=int, default=0)
    options, _ = parser.read(arguments, "ckpt_path", "points", "out")
    output_file(options.out, options.points, Path(options.ckpt_path))
    tolerance = checked_tolerance(options.tolerance)
    require_file(options.points)
    solution = open_solution(options)
    layout = solution.problem.declarations.states
    wanted = [Wanted(layout.spellings(place), place in layout.extras) for place in range(solution.problem.dim)]
    table, located, numbers = read_points(options.points, wanted)
    given = {located[column]: values for column, values in numbers.items()}
    try:
        t, x = as_points(layout, given.pop("t"), given, torch.zeros((), dtype=torch.float64))
        points = torch.cat([t, x], 1)
        prediction = solution.predict(t, x)
    except PointError as error:
        raise table.error(table.rows[error.index], error.reason) from None

    added: dict[str, list[Any]] = {}
    for place, extra in layout.extras.items():
        if not given.keys() & set(layout.spellings(place)):
            added[extra.name] = layout.named(t[:, 0], x)[extra.name].tolist()
            note(f"the points do not give {extra.name}, so each has its default, {added[extra.name][0]:g}")
    control = solution.policy(points[:, 0], points[:, 1:]) if solution.solver.learns_a_policy else None
    fields = {"y": prediction.y, "delta": prediction.gradient, "z": prediction.z, "control": control}
    by_name = solution.problem.dim > 1 and list(given) != layout.positional
    for stem, values in fields.items():
        if stem == "delta" and by_name and values is not None:
            for place in layout.own:
                names = [f"{name}_{layout.names[place]}" for name in _names(stem, values.shape[1:2])]
                added |= zip(names, map(list, values[:, :, place].T.numpy()), strict=True)
        elif values is not None:
            # numpy prints a float32 with the digits that it has, and no more.
            added |= zip(_names(stem, values.shape[1:]), map(list, values.flatten(1).T.numpy()), strict=True)
    if prediction.exercise is not None:
        added["exercise"] = prediction.exercise.int().tolist()
    if tolerance is not None:
        added |= _corrected(solution, points, tolerance, options.seed)
    added["outside_training_region"] = prediction.outside.int().tolist()

    assert table.header is not None and table.names is not None
    header, columns = [], []
    for index, (title, name) in enumerate(zip(table.header, table.names, strict=True)):
        title = located.get(index, title)
        title = layout.positional[0] if index in located and title == "x1" else title
        header.append(f"input_{title}" if name in added else title)
        columns.append(numbers[index] if index in located else [row.cells[index] for row in table.rows])
    write_table(options.out, [*header, *added], zip(*columns, *added.values(), strict=True))
    print(f"Wrote {len(table.rows)} points to {options.out}.")
    if any(
        "\udc80" <= letter <= "\udcff"
        for row in table.rows
        for cell in row.cells
        if not cell.isascii()
        for letter in cell
    ):
        print("note: the labels are in an unknown code page, and were copied byte for byte.", file=sys.stderr)
    if outside := int(prediction.outside.sum()):
        print(f"warning: points outside the region seen in training: {outside}. See the last column.", file=sys.stderr)
    if solution.result is not None and not solution.result["converged"]:
        print("warning: this run has not converged.", file=sys.stderr)
    return 0
