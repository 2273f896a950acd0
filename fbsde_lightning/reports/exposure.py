"""The exposure profile: what the contract may be worth on each date, on the paths that are still alive."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..model.simulated_paths import Paths
from .figures import literal, panels

QUANTILES = (0.05, 0.5, 0.95, 0.99)
COLUMNS = ["t", "alive", "expected_exposure", "mean_if_alive", *(f"q{100 * share:02.0f}" for share in QUANTILES)]


def exposure_rows(paths: Paths) -> list[list[Any]]:
    """Of max(Y, 0) for Y's first component, undiscounted. The expected exposure counts a path that has ended as 0."""
    return _rows(paths.t, paths.y[..., 0], paths.alive)


def _rows(t: Tensor, y: Tensor, lives: Tensor) -> list[list[Any]]:
    rows = []
    for time, values, alive in zip(t.tolist(), y.relu().T.numpy(), lives.T.numpy(), strict=True):
        living = values[alive]
        summary = [living.mean(), *np.quantile(living, QUANTILES)] if len(living) else [None] * (1 + len(QUANTILES))
        rows.append([round(time, 6), alive.mean(), values.mean(), *summary])
    return rows


def stepped_rows(paths: Paths, listed_dates: Collection[int]) -> list[list[Any]]:
    """With a further row just before each of these dates, which still holds what is paid on it."""
    was_alive = torch.cat([torch.ones_like(paths.alive[:, :1]), paths.alive[:, :-1]], 1)
    with_payments = paths.paid[..., 0].clone()
    # The last payment includes Y itself.
    with_payments[:, :-1] += paths.y[:, :-1, 0]
    before, rows = _rows(paths.t, with_payments, was_alive), []
    for date, after in enumerate(exposure_rows(paths)):
        rows += [before[date], after] if date in listed_dates else [after]
    return rows


def draw_exposure(name: str, rows: list[list[Any]]) -> Figure:
    t, alive, expected, mean, low, median, high, highest = np.array(rows, float).T
    ends = bool((alive < 1).any())
    figure, axes = panels(1, 1 + ends)
    figure.suptitle(f"{literal(name)}: exposure")
    axes[0].fill_between(t, low, high, alpha=0.2, linewidth=0, label="5% to 95%")
    axes[0].plot(t, highest, ":", color="C0", label="99%")
    axes[0].plot(t, median, "--", color="C0", label="median")
    axes[0].plot(t, mean, color="black", label="mean")
    axes[0].set(xlabel="time", ylabel="positive value" + ", on paths still alive" * ends)
    if ends:
        axes[0].plot(t, expected, color="C1", label="mean over all paths")
        axes[1].step(t, alive, where="post")
        axes[1].set(xlabel="time", ylabel="share of paths still alive", ylim=(0, 1.02))
    axes[0].legend(frameon=False, fontsize="small")
    return figure
