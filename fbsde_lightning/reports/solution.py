"""Learned against exact values and hedges."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..equation.problem import Problem
from .figures import literal, panels, state_label
from .reference import PathSample

_SHARES_OF_MATURITY = (0.1, 0.5, 0.9)


def draw_solution(problem: Problem, sample: PathSample, time_unit: str = "") -> Figure:
    """Y, and its slope if the solver has one, on three dates. Only first components of living paths are drawn."""
    series = [("value Y", sample.y, sample.exact_y)]
    if sample.gradient is not None:
        series.append(("hedge ∂u/∂x", sample.gradient, sample.exact_gradient))
    elif sample.z is not None:
        series.append(("Z", sample.z, sample.exact_z))
    figure, axes = panels(1, len(series))
    figure.suptitle(literal(type(problem).__name__))

    def by_date(values: Tensor) -> np.ndarray:
        return values.reshape(sample.steps, len(sample.t) // sample.steps, -1)[..., 0].numpy()

    t, x, alive = by_date(sample.t), by_date(sample.x), by_date(sample.alive)
    dates = sorted({int(share * sample.steps) for share in _SHARES_OF_MATURITY}, reverse=True)
    for panel, (name, learned, exact) in zip(axes, series, strict=True):
        own, true = np.where(alive, by_date(learned), np.nan), None if exact is None else by_date(exact)
        if problem.dim > 1 and true is None:
            panel.plot(t[:, :12], own[:, :12], linewidth=1, marker="." if not alive.all() else "")
            panel.set(xlabel=f"time ({time_unit})" if time_unit else "time", ylabel=f"learned {name} along paths")
            continue
        for date in dates:
            across = x[date] if problem.dim == 1 or true is None else true[date]
            _draw_date(
                panel,
                across,
                own[date],
                None if true is None else true[date],
                f"learned, t = {t[date, 0]:.3g} {time_unit}",
            )
        if true is not None:
            panel.plot([], [], color="black", linewidth=0.8, label="exact")
        panel.set(xlabel=state_label(problem, 0) if problem.dim == 1 else f"exact {name}", ylabel=name)
        panel.legend(frameon=False, markerscale=2)
    return figure


def _draw_date(panel: Axes, across: np.ndarray, learned: np.ndarray, exact: np.ndarray | None, label: str) -> None:
    # The farthest paths would squeeze the rest into a corner.
    trimmed = len(across) // 100
    order = np.argsort(across)[trimmed : len(across) - trimmed]
    panel.plot(across[order], learned[order], ".", markersize=4, alpha=0.6, label=label)
    if exact is not None:
        panel.plot(across[order], exact[order], color="black", linewidth=0.8, zorder=3)
