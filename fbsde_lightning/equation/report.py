"""The hook by which a problem adds its own outcomes, figures and tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from ..core.parts import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..solution.solution import Solution


class Checked(NamedTuple):
    entries: dict[str, object]
    """For result.json."""
    warnings: Sequence[str] = ()
    """Each keeps the run from counting as converged."""
    notes: Sequence[str] = ()


class Report(Part):
    """What a run of a problem should show in its users' own terms. Pass one as `Problem(..., report=...)`.

    Override `outcomes`, `figures` or `tables`. Each gets the trained `Solution`, and a seed for its paths.
    """

    # For the shipped reports
    time_unit: ClassVar[str] = ""
    has_exposure: ClassVar[bool] = True
    outcomes_heading: ClassVar[str] = "Outcomes:"
    outcome_titles: ClassVar[Mapping[str, str]] = {}

    def outcomes(self, solution: "Solution", seed: int) -> Mapping[str, tuple[ArrayLike, str]]:
        """By name: a flat list of independent samples of a quantity, and its unit.

        The summary and `result.json` give each one's mean, with a 95% interval for its sampling error.
        """
        return {}

    def figures(self, solution: "Solution", seed: int) -> Mapping[str, "Figure"]:
        """By name: matplotlib figures, which the command `report` writes as NAME.png."""
        return {}

    def tables(self, solution: "Solution", seed: int) -> Mapping[str, Mapping[str, Iterable[object]]]:
        """By name: columns under their titles, which `report` writes as NAME.csv."""
        return {}

    # For the shipped reports

    def further_checks(self, solution: "Solution", seed: int, has_reference: bool) -> Checked:
        return Checked({})

    def summary_lines(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        """The summary's lines for what `further_checks` has put in the result."""
        return []
