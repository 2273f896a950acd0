"""When to use a swing right, or to buy and sell with a battery, against the price and the time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..equation.report import Report
from ..reports.figures import literal, panels
from ..solution.solution import Solution

if TYPE_CHECKING:
    from .energy import SpotContract

_PATHS, _PRICES, _MOST_PANELS = 2000, 200, 6
_COLOURS = ("#dbe7f3", "C1", "C2")


class DispatchReport(Report):
    def figures(self, solution: Solution, seed: int) -> Mapping[str, Figure]:
        return {"decisions": _draw_dispatch(solution, seed)}


def _draw_dispatch(solution: Solution, seed: int) -> Figure:
    """One panel for each of some components of Y. Prices are reached without a spike."""
    model, paths = solution.solver.fitted(), solution.simulate(_PATHS, seed)
    equation, contract = model.equation, cast("SpotContract", model.equation.problem)
    dates = equation.calendar.period_ends
    times, visited = paths.t[dates], paths.x[:, dates, 0]
    low, high = visited.quantile(visited.new_tensor([0.001, 0.999]), 0)
    usual = contract.usual_price(times)
    prices = torch.linspace(float((usual * low.exp()).min()), float((usual * high.exp()).max()), _PRICES).to(times)
    deviations = (prices / usual[:, None]).log()
    x = torch.nn.functional.pad(deviations.reshape(-1, 1), (0, equation.dim - 1))
    numbers = torch.tensor(dates).repeat_interleave(_PRICES)
    with model.evaluating():
        y = model.value.continuation(equation, numbers, x)
        best = contract.choices(paths.t[numbers, None], x, y).argmax(2).unflatten(0, deviations.shape).numpy()
    unseen = ((deviations < low[:, None]) | (deviations > high[:, None])).numpy()

    shown = sorted({round(index) for index in np.linspace(0, equation.value_dim - 1, _MOST_PANELS)})
    columns = min(len(shown), 2)
    figure, axes = panels(-(-len(shown) // columns), columns, sharey=True)
    figure.suptitle(f"{literal(equation.name)}: what to do on each date (blank where training saw no paths)")
    colours = _COLOURS[: len(contract.actions)]
    for panel, index in zip(axes, shown, strict=False):
        region = np.ma.array(best[..., index], mask=unseen).T
        panel.pcolormesh(times.numpy(), prices.numpy(), region, cmap=ListedColormap(colours), vmin=0, vmax=len(colours))
        panel.set(xlabel="time", ylabel="price", title=contract.describe_component(index))
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    handles = [Patch(color=colour, label=action) for colour, action in zip(colours, contract.actions, strict=True)]
    figure.legend(handles=handles, frameon=False, loc="outside lower center", ncols=len(handles))
    return figure
