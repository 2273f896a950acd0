"""The one list of checks. To add a check, write a function from the `Evidence` to a `Finding`, and list it here."""

from collections.abc import Callable, Iterable

import numpy as np

from ...core.statistics import Array
from ..verdict import BIAS_SHARE, Answer, relative
from . import jumps, sample, statement, time_scales
from .far_paths import far_paths
from .fast_boundaries import fast_boundaries
from .fast_terms import fast_terms
from .finding import Evidence, Finding
from .optimality import shortfall_of_the_policy
from .rare_jumps import values_after_rare_jumps
from .steering import unknown_slopes

# Their warnings are shown in this order.
CHECKS: tuple[Callable[[Evidence], Finding], ...] = (
    statement.likely_mistakes,
    sample.mean_of_the_state,
    sample.some_payoff,
    far_paths,
    time_scales.time_breaks,
    time_scales.boundary_breaks,
    time_scales.faithful_step,
    fast_terms,
    fast_boundaries,
    time_scales.dates_for_a_continuous_right,
    time_scales.lone_jumps,
    jumps.room_for_marks,
    jumps.dropped_jumps,
    jumps.compensator_quadrature,
    jumps.uncounted_jump_term,
    values_after_rare_jumps,
    unknown_slopes,
    shortfall_of_the_policy,
    statement.grid_of_the_value,
    statement.untraced_methods,
)
# A check's error is known only roughly, so its cure is taken long before it fills the tolerance.
_WORTH_A_CURE = 0.1


class Findings:
    """One for each check."""

    def __init__(self, findings: Iterable[Finding]) -> None:
        self.each = list(findings)
        self.warnings = [warning for finding in self.each for warning in finding.warnings]
        self.notes = [note for finding in self.each for note in finding.notes]
        self.tails = [finding.tail for finding in self.each if finding.tail is not None]
        self.fatal = any(finding.fatal for finding in self.each)
        self.shift = sum(finding.shift for finding in self.each)
        # The part of the error that lies on one side only, with the sign of that side.
        self.one_sided = sum(finding.side * float(np.max(finding.error)) for finding in self.each if finding.side)

    @classmethod
    def of(cls, evidence: Evidence) -> "Findings":
        return cls(check(evidence) for check in CHECKS)

    def added_to(self, parts: dict[str, Array], value: Array) -> dict[str, Array]:
        """The parts of the error, with what the checks have found."""
        parts = dict(parts)
        for finding in self.each:
            parts[finding.part] = parts[finding.part] + finding.size(value)
        return parts

    def to_cure(self, answer: Answer, tolerance: float) -> Finding | None:
        """The first that calls for another grid, with its relative error as its `share`."""
        known = np.isfinite(answer.value).all()
        for finding in self.each:
            share = relative(finding.size(answer.value), np.maximum(answer.scale, np.abs(answer.value)))
            shown = min(finding.shown, answer.share("grid"))
            matters = share > _WORTH_A_CURE * tolerance or shown > BIAS_SHARE * tolerance
            if finding.cure is not None and (finding.warnings or (known and matters)):
                return finding._replace(error=0.0, share=share + shown)
        return None
