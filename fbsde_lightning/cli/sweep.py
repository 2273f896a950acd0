"""`sweep`: the cases of a CSV file or a workbook."""

import math
import sys
from dataclasses import replace
from pathlib import Path

from ..files.table import Table, write_table
from ..files.text import require_file
from ..sweeps.cases import checked_derivatives, derivative_name, estimate_of, for_a_sweep, warnings_of
from ..sweeps.job import Done
from .book import Book
from .options import Options, items, output_file
from .series import finish_series
from .settings import Settings, read_layers


def sweep(arguments: list[str]) -> int:
    parser = Options()
    parser.add_argument("--cases", type=Path)
    parser.add_argument("--out", type=Path)
    parser.add_list("--derivatives")
    parser.add_list("--second_derivatives")
    parser.add_argument("--derivative_tolerance", type=float)
    parser.add_argument("--workers", type=int)
    options, rest = parser.read(arguments, "cases", "out", settings=True)
    output_file(options.out, options.cases)
    require_file(options.cases)
    names = items(options.derivatives or []), items(options.second_derivatives or [])
    derivatives = checked_derivatives(*names, options.derivative_tolerance)
    settings = Settings().apply(read_layers(rest, parser.names)).with_a_fixed_seed()
    settings = replace(settings, trainer=for_a_sweep(settings))
    runs = Path(settings.trainer.get("default_root_dir") or options.out.with_name(f"{options.out.stem}_runs"))

    book = Book(options.cases, settings)
    jobs = [book.job(row, derivatives, runs) for row in book.table.rows]
    print(book.how_it_was_read(), file=sys.stderr)
    done = finish_series(jobs, settings, options.workers)
    _write(options.out, book.table, done)
    failed, flagged = sum(item.failure is not None for item in done), sum(bool(warnings_of(item)) for item in done)
    print(f"Wrote {len(done)} cases to {options.out}: {len(done) - flagged} converged, and {failed} failed.")
    if flagged > failed:
        print(f"warning: cases that have not converged: {flagged - failed}. See the last column.", file=sys.stderr)
    return int(failed > 0)


def _columns(done: Done) -> dict[str, float | None]:
    """Further components of Y have value_2, value_3 and so on."""
    quantities = [("value", "low", "high", *estimate_of(done))] if done.result is not None else []
    for item in done.derivatives:
        name = derivative_name(item["label"], item["order"])
        quantities.append((name, f"{name}_low", f"{name}_high", item["value"], item["interval"]))
    columns = {}
    for *titles, values, intervals in quantities:
        for index, (value, interval) in enumerate(zip(values, intervals, strict=True)):
            for title, number in zip(titles, [value, *interval], strict=True):
                columns[title + f"_{index + 1}" * (index > 0)] = number if math.isfinite(number) else None
    return columns


def _write(path: Path, table: Table, done: list[Done]) -> None:
    assert table.header is not None
    answers = list(map(_columns, done))
    added = list(dict.fromkeys(["value", "low", "high", *(title for answer in answers for title in answer)]))
    titles = [*added, "converged", "warnings"]
    header = [f"input_{title}" if title.lower() in titles else title for title in table.header]
    rows = [
        [*row.cells, *map(answer.get, added), int(not warnings_of(item)), "; ".join(warnings_of(item))]
        for row, answer, item in zip(table.rows, answers, done, strict=True)
    ]
    write_table(path, [*header, *titles], rows)
