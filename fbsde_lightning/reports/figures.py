"""What all figures share. They never go through pyplot, so they need no screen and leave no global state."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.text import replacing


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.4 * columns if columns > 1 else 8.5, 1 + 2.9 * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text, kept from being read as maths."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format="png")
    return path
