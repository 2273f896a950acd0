"""Mistakes in a problem's class that leave a valid equation, but probably not the one that was meant."""

import difflib
import inspect
from collections.abc import Callable

from ...core.notes import note
from ..closed_forms import names_used, own_methods
from ..coefficients import SIGNATURES, overrides
from ..dates.calendar import EVENT_KINDS
from ..dates.scheduled import ScheduledEvent
from ..problem import Problem
from ..scheme.jump_source import sources_of

# What the literature and other packages call these methods.
_SYNONYMS = {
    "driver": "generator f f_tf nonlinearity running_cost source_term",
    "drift": "mu b forward_drift",
    "diffusion": "sigma volatility vol dispersion",
    "jump": "beta gamma jump_size jump_amplitude jump_coefficient",
    "jump_weight": "rho",
}


def lint(problem: Problem) -> list[str]:
    """One sentence for each likely mistake. A method that the class's own code calls is a helper, and no mistake."""
    label, declared, laws = type(problem).__name__, problem.declarations, [s.law for s in sources_of(problem)]
    own = own_methods(type(problem))
    called = names_used(type(problem))
    spare = {
        name: method
        for name, method in own.items()
        if name not in called and not name.startswith("_") and not getattr(method, "is_default", False)
    }
    # A reward at each jump is the reward times `intensity`, so a driver that calls it does not make it a mere helper.
    if declared.control is not None and laws and "intensity" in own and overrides(problem, "intensity"):
        spare["intensity"] = own["intensity"]

    found = []
    for name, method in spare.items():
        if not hasattr(Problem, name) and (meant := _meant(problem, name, method)):
            found.append(f"{label}.{name} is never called, and {meant} is left at its default: rename it to {meant}")
    for names, idle, reason in (
        (["jump", "after_jumps", "jump_weight", "jump_integrand", "intensity"], not laws, "pass jumps=..."),
        (["intensity"], bool(laws) and not any(law.state_dependent for law in laws), "only jumps=Cox(...) reads it"),
        *(
            (kind.methods, getattr(declared, kind.argument) is None, f"pass {kind.argument}=...")
            for kind in EVENT_KINDS
            if kind is not ScheduledEvent
        ),
    ):
        ignored = [name for name in names if name in spare]
        if idle and ignored and not _switchable(problem, reason):
            found.append(f"{label}.{ignored[0]} is defined but ignored: {reason}")
    if "jump_weight" in spare and overrides(problem, "jump_integrand"):
        found.append(f"{label}.jump_weight is defined but ignored: jump_integrand replaces it")
    if declared.events is not None and not any(overrides(problem, name) for name in ScheduledEvent.methods):
        note(f"{label} has events, but neither event_state nor event_value")
    return found


def find_idle_events(problem: Problem) -> list[str]:
    """The same for an event without dates. It is only a note, since a class may be older than these methods' names."""
    own = own_methods(type(problem))
    called = names_used(type(problem))
    idle = [name for name in ScheduledEvent.methods if name in own and name not in called and overrides(problem, name)]
    if problem.declarations.events is not None or not idle or _switchable(problem, "events="):
        return []
    return [f"{type(problem).__name__}.{idle[0]} is defined but ignored: pass events=..."]


def _switchable(problem: Problem, reason: str) -> bool:
    """Whether the constructor was told in so many words to leave the feature out, as with jumps=None."""
    return any(f"{name}=" in reason and value is None for name, value in problem.given_arguments[1].items())


def _meant(problem: Problem, name: str, method: Callable[..., object]) -> str | None:
    """The method left at its default that this one resembles, by its name or by its arguments."""
    arguments = list(inspect.signature(method).parameters)[1:]
    for meant, (required, _, _) in SIGNATURES.items():
        if (
            overrides(problem, meant)
            or not arguments
            or (meant in ScheduledEvent.methods and not problem.declarations.events)
            or (meant == "control_bounds" and problem.declarations.control is None)
        ):
            continue
        alike = name.lower() in _SYNONYMS.get(meant, "").split() or difflib.get_close_matches(name, [meant], 1, 0.8)
        same_arguments = meant == "driver" and arguments[:4] == required.split()[:4]
        if (alike and len(arguments) >= min(len(required.split()), 2)) or same_arguments:
            return meant
    return None
