"""What all figures share. They never go through pyplot, so they need no screen and leave no global state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from ..equation.problem import Problem
from ..files.text import replacing


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.4 * columns if columns > 1 else 8.5, 1 + 2.9 * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(panel: Axes, edges: ArrayLike, samples: Tensor, label: str, colour: str) -> None:
    """The mean of samples (steps, paths), held between the steps' edges, in a band that holds 90% of the paths."""
    values = samples.double().cpu().numpy()
    low, high = np.quantile(values, [0.05, 0.95], axis=1)
    panel.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.2, linewidth=0)
    panel.stairs(values.mean(1), edges, baseline=None, color=colour, linewidth=2, label=label)


def literal(text: str) -> str:
    """A user's text, kept from being read as maths."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format="png")
    return path


def state_label(problem: Problem, place: int) -> str:
    layout = problem.declarations.states
    name = layout.names[place]
    return f"state {name}" if name == layout.positional[place] else name.replace("_", " ")
