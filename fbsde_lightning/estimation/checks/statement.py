"""Checks of how the problem's class states its equation."""

from ...equation.checks.forms import UNKNOWNS
from ...equation.checks.lint import find_idle_events, lint
from ...equation.checks.smoothness import has_own_step
from .finding import Evidence, Finding


def likely_mistakes(evidence: Evidence) -> Finding:
    problem = evidence.model.equation.problem
    mistakes = lint(problem)
    return Finding(mistakes, fatal=bool(mistakes), notes=find_idle_events(problem))


def untraced_methods(evidence: Evidence) -> Finding:
    forms = evidence.probe.forms
    names = [name for name in ("drift", "diffusion", "driver") if forms[name].opaque and forms[name].reads & UNKNOWNS]
    note = "reads a tensor's values or leaves torch, so it counts as nonlinear; torch.where would be quicker"
    return Finding(notes=[f"{name} {note}" for name in names])


def grid_of_the_value(evidence: Evidence) -> Finding:
    """Whether the value is that of continuous time, and what was changed to get there."""
    model, why_not = evidence.model, evidence.why_not_finer
    if why_not is None:
        name = model.refiner.step_count_argument
        note = f"the argument {name} sets time_steps, so finer grids raise it too; pass discrete=True if it must stay"
        return Finding(notes=[note] * bool(name))
    cure = ""
    if "tied" in why_not and has_own_step(model.equation):
        why_not = f"two half steps of {model.equation.name}.step do not make a whole one, as with a running extreme"
        cure = "; raise time_steps to get nearer to continuous time, or pass discrete=True if these dates are meant"
    elif "tied" in why_not:
        cure = "; state a payment or a reset on a date with events=, and not through dt"
    return Finding(notes=[f"{why_not}, so the value is that of its grid of {model.grid.steps} steps{cure}"])
