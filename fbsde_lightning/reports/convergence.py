"""How each solver's Y0 converges, against steps and against time."""

import numpy as np
from matplotlib.figure import Figure

from .figures import literal, panels


def draw_convergence(title: str, histories: list[tuple[str, np.ndarray]], reference: list[float] | None) -> Figure:
    """Each history is a solver's name and its rows of (step, seconds, *y0). Seeds share their solver's colour."""
    figure, axes = panels(1 if reference is None else 2, 2, sharex="col", sharey="row")
    figure.suptitle(literal(title))
    colours: dict[str, str] = {}
    for name, rows in histories:
        label = None if name in colours else literal(name)
        colour = colours.setdefault(name, f"C{len(colours)}")
        for column in (0, 1):
            axes[column].plot(rows[:, column], rows[:, 2], color=colour, linewidth=1.1, label=label)
            if reference is not None:
                axes[2 + column].semilogy(
                    rows[:, column], np.abs(rows[:, 2:] - reference).max(1), color=colour, linewidth=1.1, label=label
                )
    axes[0].set_ylabel("Y0")
    if reference is not None:
        axes[2].set_ylabel("absolute error of Y0")
        for panel in axes[:2]:
            panel.axhline(reference[0], color="black", linestyle="--", linewidth=1, label="reference")
    axes[-2].set_xlabel("training step")
    axes[-1].set_xlabel("training time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
