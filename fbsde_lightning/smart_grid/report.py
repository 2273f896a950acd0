"""What a run of the smart grid shows: bills, peaks and energy, a scenario, the mean schedule and the Nash gap."""

from collections.abc import Mapping
from typing import Any, ClassVar

from matplotlib.figure import Figure

from ..core.statistics import Array
from ..equation.report import Checked, Report
from ..estimation.verdict import percent
from ..reports.tables import number
from ..solution.solution import Solution
from .analysis.figures import draw_scenario, draw_schedule
from .analysis.nash_gap import GAP_TOLERANCE, gap_share, nash_gap
from .analysis.outcomes import CURRENCY, OUTCOMES, in_currency, mean_schedule, sample_outcomes, scenarios
from .analysis.policies import learned_policy, scenario
from .analysis.sense import objections


class GridReport(Report):
    time_unit, has_exposure = "days", False
    outcomes_heading = (
        "The answer is the marginal cost of shifted energy, for a MWh. For one household, over the whole horizon:"
    )
    outcome_titles: ClassVar[Mapping[str, str]] = {name: title for name, (title, _) in OUTCOMES.items()}

    def outcomes(self, solution: Solution, seed: int) -> Mapping[str, tuple[Array, str]]:
        return sample_outcomes(learned_policy(solution.solver.fitted()), seed)

    def figures(self, solution: Solution, seed: int) -> Mapping[str, Figure]:
        policy = learned_policy(solution.solver.fitted())
        return {"schedule": draw_schedule(scenarios(policy, seed)), "scenario": draw_scenario(scenario(policy, seed))}

    def tables(self, solution: Solution, seed: int) -> Mapping[str, Mapping[str, list[float]]]:
        return {"schedule": mean_schedule(learned_policy(solution.solver.fitted()), seed)}

    def further_checks(self, solution: Solution, seed: int, has_reference: bool) -> Checked:
        policy = learned_policy(solution.solver.fitted())
        warnings, notes = objections(scenarios(policy, seed))
        if has_reference:
            return Checked({}, warnings, notes)
        gap = nash_gap(policy, seed)
        if not gap_share(gap) <= GAP_TOLERANCE:
            warnings.append(f"a household could still save {percent(gap_share(gap))} of its cost")
        return Checked({"nash_gap": gap | in_currency(gap, gap)}, warnings, notes)

    def summary_lines(self, result: dict[str, Any]) -> list[tuple[str, str]]:
        if not (gap := result.get("nash_gap")):
            return []
        saving, margin, cost = (gap[name] and CURRENCY * gap[name] for name in ("saving", "margin", "cost"))
        found = f"{number(saving, '.2g')} ± {number(margin, '.1g')}, of a cost of {number(cost, '.4g')} currency units"
        return [("Nash gap", found)]
