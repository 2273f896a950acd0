"""The grid and the batch on which a solver trains at present."""

from dataclasses import dataclass
from typing import Any

from ..equation.grid import Grid
from ..model.equations import Start


@dataclass(frozen=True)
class Stage:
    """How a solver trains at present. Only a run to a tolerance changes it."""

    grid: Grid
    batch_factor: int = 1
    later_round: bool = False
    start: Start | None = None
    """For a copy that is trained further for one point of `value_at`. It is never stored."""

    def described(self) -> dict[str, Any]:
        return {
            "knots": list(self.grid.knots),
            "counts": list(self.grid.counts),
            "batch_factor": self.batch_factor,
            "later_round": self.later_round,
        }

    @classmethod
    def restored(cls, entry: dict[str, Any]) -> "Stage":
        return cls(
            Grid(tuple(entry["knots"]), tuple(entry["counts"])), entry["batch_factor"], entry.get("later_round") is True
        )
