"""Where the learned rule exercises."""

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..equation.coefficients import Point
from ..equation.dates.exercise import Exercise
from ..model.fitted import FittedModel
from ..model.prediction import Predictor
from ..model.simulated_paths import simulate
from .figures import literal, panels, state_label

_PATHS, _POINTS, _MOST_DATES = 1000, 300, 100
_COLOURS = ("#dbe7f3", "C1")


def draw_exercise(model: FittedModel, seed: int) -> Figure:
    """For one state, the region over time. For more, the points that paths visit, by what exercise pays there."""
    equation, paths, predict = model.equation, simulate(model, _PATHS, seed), Predictor(model)
    exercise = equation.calendar.find(Exercise)
    assert exercise is not None
    dates = [date for date in exercise.dates if 0 < date < equation.steps]
    dates = dates[:: -(-len(dates) // _MOST_DATES)] if dates else [equation.steps]
    figure, axes = panels(1, 1 + (equation.dim == 2))
    figure.suptitle(f"{literal(equation.name)}: where to exercise")
    times = paths.t[dates].numpy()
    if equation.dim == 1:
        low, high = np.quantile(paths.x.numpy(), [0.002, 0.998])
        states = torch.linspace(low, high, _POINTS).to(paths.x)[:, None]
        found = [predict(torch.full_like(states, time), states) for time in times]
        region = np.ma.array([item.exercise.numpy() for item in found], mask=[item.outside.numpy() for item in found])  # type: ignore[union-attr]
        axes[0].pcolormesh(times, states[:, 0].numpy(), region.T, cmap=ListedColormap(_COLOURS), vmin=0, vmax=1)
        axes[0].set(xlabel="time", ylabel=f"{state_label(model.problem, 0)} (blank where training saw no paths)")
    for time, date in zip(times, dates, strict=True) if equation.dim > 1 else ():
        x = paths.x[:, date]
        point = Point(torch.full_like(x[:, :1], float(time)), x)
        colours = np.array(_COLOURS)[np.asarray(predict(point.t, x).exercise, int)]
        payoff = exercise.stopping(point).obstacle[:, 0]
        jitter = np.linspace(-0.3, 0.3, len(x)) * equation.maturity / (len(dates) + 1)
        axes[0].scatter(time + jitter, payoff, 4, colours, linewidths=0)
        axes[0].set(xlabel="time", ylabel="what exercise pays")
        if equation.dim == 2 and date == dates[len(dates) // 2]:
            axes[1].scatter(x[:, 0], x[:, 1], 8, colours, linewidths=0)
            axes[1].set(
                xlabel=state_label(model.problem, 0), ylabel=state_label(model.problem, 1), title=f"t = {time:.3g}"
            )
    handles = [Patch(color=colour, label=label) for colour, label in zip(_COLOURS, ("go on", "exercise"), strict=True)]
    axes[0].legend(handles=handles, frameon=False)
    return figure
