"""`price-of-anarchy`: the smart grid's game against its planner."""

import sys
from pathlib import Path
from typing import Any

import torch

from ...cli.options import Options, items, output_folder
from ...cli.series import finish_series, plan
from ...cli.settings import Settings, read_layers
from ...core.errors import InputError, real
from ...files.config import parse_yaml
from ...files.runs import CHECKPOINT
from ...files.table import write_table
from ...reports.figures import save
from ...reports.tables import aligned, number
from ...solution.solution import load
from ...storage.building import build
from ...sweeps.job import Job
from ..analysis import anarchy
from ..analysis.figures import draw_game_against_planner, draw_prices
from ..analysis.nash_gap import gap_share
from ..analysis.outcomes import in_currency
from ..analysis.play import Play
from ..analysis.policies import Policy, exact_policy, learned_policy, scenario
from ..model import SmartGrid

_SIDES = ("game", "planner")
_MEASURES = ("game_cost", "planner_cost", "price_of_anarchy")
_COLUMNS = [
    "standard_share",
    *(f"{name}{end}" for name in _MEASURES for end in ("", "_low", "_high")),
    *(f"exact_{name}" for name in _MEASURES),
    "inconsistency",
    "status",
    "nash_gap",
]
_COSTS = [column for column in _COLUMNS if "_cost" in column]
_COLUMNS += in_currency({}, _COSTS)


@torch.no_grad()
def price_of_anarchy(arguments: list[str]) -> int:
    parser = Options()
    parser.add_argument("--out", type=output_folder)
    parser.add_argument("--exact", action="store_true")
    parser.add_list("--shares")
    parser.add_argument("--workers", type=int)
    options, rest = parser.read(arguments, "out", settings=True)
    given = [parse_yaml(share, "--shares") for share in items(options.shares or ["0 0.1 0.5 0.95"])]
    shares = list(dict.fromkeys(real("each share", share, least=0, most=1) for share in given))
    settings = Settings().apply(read_layers(rest, parser.names)).with_a_fixed_seed()
    seed = settings.seed or 0
    if "problem" not in settings.model_spec()["init_args"]:
        settings = settings.with_model({"problem": "SmartGrid"})
    if not shares or not isinstance(_problem(settings), SmartGrid):
        raise InputError("price-of-anarchy needs a SmartGrid problem, such as configs/smart_grid.yaml, and a share")
    cases = {(share, side): _case(settings, share, side) for share in shares for side in _SIDES}
    fits = (
        {} if options.exact else {key: plan(case, options.out, f"{key[1]}-{key[0]:g}") for key, case in cases.items()}
    )

    done = finish_series(list(fits.values()), settings, options.workers)
    results = {key: (fits[key], item.result) for key, item in zip(fits, done, strict=True)}

    rows, plays = [], {}
    for share in shares:
        models = [_problem(cases[share, side]) for side in _SIDES]
        exact: dict[str, Any] = dict.fromkeys(_MEASURES)
        if options.exact or not models[0].why_not_exact():
            game, planner = (model.exact_solution().cost for model in models)
            exact = dict(zip(_MEASURES, (game, planner, game / planner if planner else None), strict=True))
        row: dict[str, Any] = {"standard_share": share} | {f"exact_{name}": value for name, value in exact.items()}
        if options.exact:
            policies = list(map(exact_policy, models))
            row |= {f"{name}{end}": value for name, value in exact.items() for end in ("", "_low", "_high")}
            row["status"] = "exact"
        else:
            measured, policies = _from_networks([results[share, side] for side in _SIDES], seed)
            row |= measured
        rows.append(row | in_currency(row, _COSTS))
        write_table(options.out / "price_of_anarchy.csv", _COLUMNS, [list(map(row.get, _COLUMNS)) for row in rows])
        if policies:
            plays[share] = [scenario(policy, seed) for policy in policies]

    print(f"{_table(rows, options.exact)}\nCosts are for one household, in the currency of the prices.")
    print(f"Wrote {options.out / 'price_of_anarchy.csv'}")
    _draw(plays, options.out)
    if len(plays) < len(rows):
        print("Rows without a result are flagged above. Try a larger --trainer.max_steps.", file=sys.stderr)
    return int(len(plays) < len(rows))


def _case(settings: Settings, share: float, side: str) -> Settings:
    return settings.with_model({"problem": {"standard_share": share, "planner": side == "planner"}})


def _problem(settings: Settings) -> Any:
    return build(settings.model_spec()["init_args"]["problem"])


def _from_networks(fits: list[tuple[Job, dict[str, Any] | None]], seed: int) -> tuple[dict[str, Any], list[Policy]]:
    """One share's columns and its two policies. Flagged fits give no costs and no policies."""
    policies, scores, faults, gaps = [], [], [], []
    for side, (fit, result) in zip(_SIDES, fits, strict=True):
        if result is None:
            return {"status": f"failed: the {side}'s fit"}, []
        policies.append(learned_policy(load(fit.folder / CHECKPOINT).solver.fitted()))
        scores.append(anarchy.score(policies[-1], seed))
        gaps += [gap_share(result["nash_gap"])] if "nash_gap" in result else []
        if not result["converged"]:
            faults.append(f"{side}: {result['estimate']['warnings'][0]}")
        elif not scores[-1].inconsistency <= anarchy.CONSISTENCY_TOLERANCE:
            faults.append(f"{side}: the consumers' mean effort is not the one that sets the price")
    columns = {"inconsistency": max(score.inconsistency for score in scores), "nash_gap": max(gaps, default=None)}
    if faults:
        return columns | {"status": f"not converged ({'; '.join(faults)})"}, []
    return columns | anarchy.measured_columns(*scores) | {"status": "ok"}, policies


def _table(rows: list[dict[str, Any]], exact: bool) -> str:
    rows = [row | {name: row[f"{name}_in_currency"] for name in _COSTS if name in row} for row in rows]
    header, lines = ["share"], [[f"{row['standard_share']:g}"] for row in rows]
    for name, spec in zip(_MEASURES, (".5g", ".5g", ".6f"), strict=True):
        header += [name.replace("_", " "), *["exact"] * (not exact)]
        for row, line in zip(rows, lines, strict=True):
            margin = "" if exact or name not in row else f" ± {row[f'{name}_high'] - row[name]:{spec}}"
            line += [number(row.get(name), spec) + margin, *[number(row[f"exact_{name}"], spec)] * (not exact)]
    return aligned([*header, "status"], [[*line, row["status"]] for row, line in zip(rows, lines, strict=True)])


def _draw(plays: dict[float, list[Play]], out: Path) -> None:
    prices, against = out / "prices.png", out / "game_against_planner.png"
    if not plays:
        # Figures from an earlier call would pass for this one's.
        prices.unlink(missing_ok=True)
        against.unlink(missing_ok=True)
        return
    print(f"Wrote {save(draw_prices({share: pair[0] for share, pair in plays.items()}), prices)}")
    print(f"Wrote {save(draw_game_against_planner(*plays[min(plays)]), against)}")
