"""Signs that the sample misses the paths that matter."""

import numpy as np

from ...core.statistics import margin
from ...equation.checks.smoothness import moved_by_step_alone, reflected_by_step
from ...equation.coefficients import overrides
from ...equation.scheme.step_fitting import uses_default_step
from .finding import Evidence, Finding


def mean_of_the_state(evidence: Evidence) -> Finding:
    """The paths must move X by what its drift adds up to."""
    equation, found = evidence.model.equation, evidence.path_checks
    stated = uses_default_step(equation.problem) or overrides(equation.problem, "drift")
    # A sample cannot be expected to show the mean of jumps that are so rare that they need a tilt.
    if evidence.sampler.importance.active or not stated or evidence.why_not_finer or equation.timed:
        return Finding()
    misses, slack = (field.cpu().double().numpy() for field in (found.drift_miss, found.drift_slack))
    missed = np.abs(misses.mean(0)) - 2 * margin(misses) > slack.mean(0)
    if missed.any():
        missed &= ~(moved_by_step_alone(evidence.probe) | reflected_by_step(evidence.probe)).numpy()
    if not missed.any():
        return Finding()
    warning = (
        f"the paths do not reproduce the mean that the drift gives component {int(missed.argmax())} of X, so "
        "the sample misses what matters; check the size of the volatility and of the jumps"
    )
    return Finding([warning + ", and that step agrees with drift" * overrides(equation.problem, "step")], fatal=True)


def some_payoff(evidence: Evidence) -> Finding:
    if evidence.payoff_size.any():
        return Finding()
    return Finding(["no path pays anything, so the sample may miss what matters"], fatal=True)
