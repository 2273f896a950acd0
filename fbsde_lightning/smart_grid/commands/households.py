"""`households`: the smart grid's learned strategy in populations of given sizes."""

import sys

from ...cli.checkpoints import add_checkpoint_options, open_solution
from ...cli.options import Options, items, output_folder
from ...core.errors import InputError, whole
from ...estimation.verdict import with_error
from ...files.config import parse_yaml
from ...files.table import write_table
from ...reports.figures import save
from ...reports.tables import aligned
from ...simulation.noise_batch import MAX_SEED
from ..analysis.finite_population import COLUMNS, MEASURES, as_shown, draw_sizes, measure_sizes
from ..analysis.policies import learned_policy
from ..model import SmartGrid

MAX_HOUSEHOLDS = 20_000


def households(arguments: list[str]) -> int:
    parser = Options()
    add_checkpoint_options(parser)
    parser.add_list("--sizes")
    parser.add_argument("--out", type=output_folder)
    parser.add_argument("--seed", type=int, default=0)
    options, _ = parser.read(arguments, "ckpt_path", "out")
    given = [parse_yaml(size, "--sizes") for size in items(options.sizes or ["10 100 1000"])]
    sizes = sorted({whole("each size", size, most=MAX_HOUSEHOLDS) for size in given})
    seed, solution = whole("--seed", options.seed, least=0, most=MAX_SEED), open_solution(options)
    if not sizes or not isinstance(solution.problem, SmartGrid):
        raise InputError(
            f"households needs a size and a SmartGrid run; this is one of {type(solution.problem).__name__}"
        )
    verdict = solution.estimate(seed) if solution.result is None else solution.result["estimate"]

    rows = measure_sizes(learned_policy(solution.solver.fitted()), sizes, seed, progress=True)
    figure, names = draw_sizes(rows), [*MEASURES, "excess_cost"]
    if warnings := verdict["warnings"]:
        print(f"warning: this run has not converged: {'; '.join(warnings)}.", file=sys.stderr)
        figure.suptitle(f"{figure.get_suptitle()} (NOT CONVERGED)", color="C3")
    cells = [
        [str(row["households"]), *(with_error(row[name], row[f"{name}_high"]) for name in names)]
        for row in map(as_shown, rows)
    ]
    print(aligned(["households", *(name.replace("_", " ") for name in names)], cells))
    print("Costs are in the currency of the prices, and the miss of the target in kW.")
    write_table(options.out / "households.csv", COLUMNS, [list(map(row.get, COLUMNS)) for row in rows])
    print(f"Wrote {options.out / 'households.csv'}\nWrote {save(figure, options.out / 'households.png')}")
    return 0
