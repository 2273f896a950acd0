"""The smart grid's figures: the mean day, and one scenario of the common noise as two consumers see it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ...reports.figures import band, panels
from .play import Play

_CONSUMERS = ("C0", "C1")
_PRICE = "spot price for a MWh"


def _series(values: Tensor, path: int = 0) -> np.ndarray:
    return np.asarray(values[:, path].cpu())


def _frame(axes: list[Axes], play: Play) -> None:
    """Shade the activations, and put hours on the time axis."""
    end, active = 24 * play.model.maturity, _series(play.active)
    # Each active date holds until the next one.
    edges = np.add.outer(play.hours, [0, 24 * play.model.dt]).ravel()
    for panel in axes:
        panel.fill_between(
            edges, 0, 1, where=active.repeat(2), transform=panel.get_xaxis_transform(),
            color="C2", alpha=0.15, linewidth=0, label="activation" if active.any() else None,
        )  # fmt: skip
        panel.set(xlim=(0, end), xlabel="time (hours)", xticks=np.arange(0, end + 1, 6 * np.ceil(end / 72)))
        panel.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def _consumers(panel: Axes, play: Play, own: Tensor, mean: Tensor, label: str) -> None:
    for path, colour in enumerate(_CONSUMERS):
        panel.plot(play.hours, _series(own, path), color=colour, linewidth=1, label=f"consumer {path + 1}")
    panel.plot(play.hours, _series(mean), color="black", linewidth=2, label="mean")
    panel.plot(play.hours, play.model.target[:-1], "--", color="C3", label="target")
    panel.set_ylabel(label)


def draw_schedule(play: Play) -> Figure:
    figure, (load, price) = panels(2, 1, sharex=True)
    figure.suptitle("The mean household, over all scenarios (bands hold 90% of them)")
    end = 24 * play.model.maturity
    edges = np.append(play.hours, end)
    band(load, edges, play.mean_demand, "demand", "grey")
    band(load, edges, play.mean_consumption, "consumption", "C0")
    band(price, edges, play.price(play.mean_demand), "without control", "grey")
    band(price, edges, play.price(play.mean_consumption), "with control", "C0")
    load.set_ylabel("kW")
    price.set(ylabel=_PRICE, xlim=(0, end), xlabel="time (hours)", xticks=np.arange(0, end + 1, 6 * np.ceil(end / 72)))
    for panel in (load, price):
        panel.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def draw_scenario(play: Play) -> Figure:
    figure, axes = panels(2, 2)
    figure.suptitle(f"The {'planner' if play.model.planner else 'game'}: one random scenario, and not the mean")
    before, after, intensity, price = axes
    _consumers(before, play, play.demand, play.mean_demand, "demand before control (kW)")
    _consumers(after, play, play.consumption, play.mean_consumption, "consumption after control (kW)")
    before.plot(play.hours, play.model.profile[:-1], ":", color="C2", linewidth=2, label="profile")
    before.plot(play.hours, play.model.mean_demand[:-1], color="grey", linewidth=1, label="mean of all scenarios")
    after.sharey(before)
    intensity.plot(play.hours, _series(play.intensity), color="C4", label="intensity")
    # The intensity is exponential in the demand, so one peak can dwarf all others.
    intensity.set(ylabel="activations per day", yscale="symlog" if _series(play.intensity).max() > 100 else "linear")
    price.plot(play.hours, _series(play.price(play.mean_demand)), color="grey", label="before control")
    price.plot(play.hours, _series(play.price(play.mean_consumption)), color="black", label="after control")
    price.set_ylabel(_PRICE)
    _frame(axes, play)
    return figure


def draw_prices(games: Mapping[float, Play]) -> Figure:
    figure, axes = panels(1, 1)
    figure.suptitle("The price in one random scenario")
    for share, play in games.items():
        axes[0].plot(play.hours, _series(play.price(play.mean_consumption)), label=f"standard share {share:g}")
    axes[0].set_ylabel(_PRICE)
    _frame(axes, play)
    return figure


def draw_game_against_planner(game: Play, planner: Play) -> Figure:
    figure, axes = panels(1, 2)
    figure.suptitle(f"Game against planner, at standard share {game.model.standard_share:g}, in one random scenario")
    for play, name, line in ((game, "game", "-"), (planner, "planner", ":")):
        for path, colour in enumerate(_CONSUMERS):
            label = f"consumer {path + 1}, {name}"
            axes[0].plot(play.hours, _series(play.consumption, path), line, color=colour, linewidth=1.2, label=label)
        axes[1].plot(play.hours, _series(play.price(play.mean_consumption)), line, color="black", label=name)
    axes[0].set_ylabel("consumption after control (kW)")
    axes[1].set_ylabel(_PRICE)
    _frame(axes, game)
    return figure
