"""What a run of the smart grid shows: bills, peaks and energy, a scenario, the mean schedule and the Nash gap."""

from collections.abc import Mapping
from typing import Any, ClassVar

from matplotlib.figure import Figure

from ..core.statistics import Array
from ..equation.report import Report
from ..estimation.verdict import percent
from ..reports.tables import number
from ..solution.solution import Solution
from .analysis.figures import draw_scenario
from .analysis.nash_gap import GAP_TOLERANCE, gap_share, nash_gap
from .analysis.outcomes import OUTCOMES, mean_schedule, sample_outcomes
from .analysis.policies import learned_policy, scenario


class GridReport(Report):
    time_unit, has_exposure = "days", False
    outcomes_heading = (
        "The answer is the marginal cost of shifted energy, for a MWh. For one household, over the whole horizon:"
    )
    outcome_titles: ClassVar[Mapping[str, str]] = {name: title for name, (title, _) in OUTCOMES.items()}

    def outcomes(self, solution: Solution, seed: int) -> Mapping[str, tuple[Array, str]]:
        return sample_outcomes(learned_policy(solution.solver.fitted()), seed)

    def figures(self, solution: Solution, seed: int) -> Mapping[str, Figure]:
        return {"scenario": draw_scenario(scenario(learned_policy(solution.solver.fitted()), seed))}

    def tables(self, solution: Solution, seed: int) -> Mapping[str, Mapping[str, list[float]]]:
        return {"schedule": mean_schedule(learned_policy(solution.solver.fitted()), seed)}

    def further_checks(self, solution: Solution, seed: int, has_reference: bool) -> tuple[dict[str, object], list[str]]:
        if has_reference:
            return {}, []
        gap = nash_gap(learned_policy(solution.solver.fitted()), seed)
        warning = f"a household could still save {percent(gap_share(gap))} of its cost"
        return {"nash_gap": gap}, [] if gap_share(gap) <= GAP_TOLERANCE else [warning]

    def summary_lines(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        if not (gap := result.get("nash_gap")):
            return []
        saving = f"{number(gap['saving'], '.2g')} ± {number(gap['margin'], '.1g')}"
        return [("Nash gap", f"{saving}, of a cost of {number(gap['cost'], '.4g')}")]
