"""When to use a swing right or to trade with a battery, and what a battery does along its paths."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from ...core.parts import is_shipped
from ...equation.report import Checked, Report
from ...estimation.verdict import with_error
from ...reports.figures import band, literal, panels
from ...solution.solution import Solution

if TYPE_CHECKING:
    from .battery import Battery
    from .contract import SpotContract

_PATHS, _STATES, _MOST_PANELS = 2000, 200, 6
_COLOURS = ("#dbe7f3", "C1", "C2")


class DispatchReport(Report):
    def figures(self, solution: Solution, seed: int) -> Mapping[str, Figure]:
        has_noise = cast("SpotContract", solution.problem).volatility > 0
        return {"decisions": _draw_dispatch(solution, seed)} if has_noise else {}


class BatteryReport(DispatchReport):
    """A subclass may trade by rules of its own, which are then not taken for the shipped ones."""

    time_unit = "hours"

    def figures(self, solution: Solution, seed: int) -> Mapping[str, Figure]:
        trades = {"trades": _draw_trades(_trades(solution, seed))} if is_shipped(type(solution.problem)) else {}
        return {**trades, **super().figures(solution, seed)}

    def tables(self, solution: Solution, seed: int) -> Mapping[str, Mapping[str, list[float]]]:
        if not is_shipped(type(solution.problem)):
            return {}
        hours, prices, charge, change = _trades(solution, seed)
        fields = {
            "price": prices,
            "into_store_mwh": change.relu(),
            "out_of_store_mwh": (-change).relu(),
            "charge_mwh": charge,
        }
        means = {"hour": hours[:-1]} | {name: field.double().mean(1) for name, field in fields.items()}
        return {"trades": {name: column.double().round(decimals=5).tolist() for name, column in means.items()}}

    def further_checks(self, solution: Solution, seed: int, has_reference: bool) -> Checked:
        battery = cast("Battery", solution.problem)
        return Checked({"fixed_schedule_value": battery.best_fixed_schedule()} if is_shipped(type(battery)) else {})

    def summary_lines(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        value, (_, high) = result["estimate"]["corrected_y0"][0], result["estimate"]["interval"][0]
        if (fixed := result.get("fixed_schedule_value")) is None or value is None or high is None:
            return []
        return [
            ("The battery earns", f"{with_error(value, high)} currency units, which is the answer's first number"),
            (
                "Best fixed schedule",
                f"{fixed:.6g}, so reacting to prices adds {with_error(value - fixed, high - fixed)}",
            ),
        ]


class _Trades(NamedTuple):
    """Of a battery that starts from its first charge. All but the first are (dates, paths)."""

    hours: Tensor
    """The dates, and the end of the last one's interval."""
    prices: Tensor
    charge: Tensor
    """After each date's trade, in MWh."""
    change: Tensor


def _trades(solution: Solution, seed: int) -> _Trades:
    equation, paths = solution.solver.fitted().equation, solution.simulate(_PATHS, seed)
    battery, dates = cast("Battery", equation.problem), equation.calendar.period_ends
    rows = torch.arange(_PATHS)
    levels, prices = [torch.zeros_like(rows)], []
    for date in dates:
        t, x = paths.t[date].expand(_PATHS, 1), paths.x[:, date]
        best = battery.choices(t, x, paths.y[:, date])[rows, levels[-1]].argmax(1)
        levels.append(battery.charges.reached[levels[-1], best])
        prices.append(battery.price(t, x)[:, 0])
    charge, times = battery.charges.levels[torch.stack(levels)], paths.t[dates]
    end = times[-1] + (times[-1] - times[-2] if len(dates) > 1 else battery.maturity)
    return _Trades(torch.cat([times, end[None]]), torch.stack(prices), charge[1:], charge.diff(dim=0))


def _draw_trades(trades: _Trades) -> Figure:
    figure, axes = panels(3, 1, sharex=True)
    figure.suptitle("The battery's trades (bands hold 90% of the paths)")
    labels = ("price for a MWh", "charge after the trade (MWh)", "into the store (MWh)")
    for panel, samples, label in zip(axes, trades[1:], labels, strict=True):
        band(panel, trades.hours, samples, "mean", "C0")
        panel.stairs(samples[:, 0], trades.hours, baseline=None, color="black", linewidth=0.8, label="one path")
        panel.set_ylabel(label)
    axes[0].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    axes[-1].set_xlabel("time (hours)")
    return figure


def _draw_dispatch(solution: Solution, seed: int) -> Figure:
    """One panel for each of some components of Y. Prices are reached without a spike."""
    model, paths = solution.solver.fitted(), solution.simulate(_PATHS, seed)
    equation, contract = model.equation, cast("SpotContract", model.equation.problem)
    dates = equation.calendar.period_ends
    times, visited = paths.t[dates], paths.x[:, dates, 0]
    low, high = visited.quantile(visited.new_tensor([0.001, 0.999]), 0)
    states = torch.linspace(float(low.min()), float(high.max()), _STATES).to(times)
    x = torch.nn.functional.pad(states.repeat(len(dates))[:, None], (0, equation.dim - 1))
    numbers = torch.tensor(dates).repeat_interleave(_STATES)
    with model.evaluating():
        t, y = paths.t[numbers, None], model.value.continuation(equation, numbers, x)
        best = contract.action_taken(contract.choices(t, x, y).argmax(2)).unflatten(0, (len(dates), -1)).numpy()
        prices = contract.price(t, x).view(len(dates), -1).numpy()
    unseen = ((states < low[:, None]) | (states > high[:, None])).numpy()
    half = float(times.diff().min()) / 2 if len(dates) > 1 else equation.maturity / 2

    shown = sorted({round(index) for index in np.linspace(0, equation.value_dim - 1, _MOST_PANELS)})
    columns = min(len(shown), 2)
    figure, axes = panels(-(-len(shown) // columns), columns, sharey=True)
    figure.suptitle(f"{literal(equation.name)}: what to do on each date (blank where training saw no paths)")
    colours = _COLOURS[: len(contract.actions)]
    for panel, index in zip(axes, shown, strict=False):
        regions = np.ma.array(best[:, 1:, index], mask=unseen[:, 1:])
        for time, edges, region in zip(times.tolist(), prices, regions, strict=True):
            sides = [time - half, time + half]
            panel.pcolormesh(sides, edges, region[:, None], cmap=ListedColormap(colours), vmin=0, vmax=len(colours))
        limits = (prices[~unseen].min(), prices[~unseen].max())
        unit = contract.declarations.report.time_unit or "years"
        panel.set(xlabel=f"time ({unit})", ylabel="price", ylim=limits, title=contract.describe_component(index))
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    handles = [Patch(color=colour, label=action) for colour, action in zip(colours, contract.actions, strict=True)]
    figure.legend(handles=handles, frameon=False, loc="outside lower center", ncols=len(handles))
    return figure
