"""Which solver can take which problem, and the refusal that names those which can."""

from typing import TYPE_CHECKING, cast

import torch

from ..core.errors import UnsuitableSolverError
from ..equation.checks.controlled import refusal
from ..equation.checks.probe import Probe
from ..equation.checks.time_breaks import acts_on_dates
from ..equation.coefficients import overrides
from ..equation.scheme.refinement import Refiner
from ..simulation.pilot.pilot import Pilot
from ..storage.building import shipped

if TYPE_CHECKING:
    from .base import Solver


def _against_a_generator(pilot: Pilot, refiner: Refiner) -> str | None:
    """All that the drift, the diffusion and the jumps would not tell of X in continuous time."""
    equation = pilot.equation
    found = {
        **{event.name: True for event in equation.calendar.events},
        "a mean field": equation.mean_field,
        "common noise": equation.common_noise,
        "a step of its own": overrides(equation.problem, "step"),
        "infinitely many jumps": not all(source.law.counted for source in equation.sources),
        "no Brownian motion": not equation.brownian_dim,
    }
    if name := next((name for name, present in found.items() if present), None):
        return name
    return _against_a_policy(pilot, refiner)


def _against_a_policy(pilot: Pilot, refiner: Refiner) -> str | None:
    """What no equation for u can state, or no gradient can follow."""
    if refiner.why_not or acts_on_dates(Probe(pilot.equation, pilot.sample)):
        return "terms that are tied to its dates"
    return None if _takes_gradients(pilot) else "terms that autograd cannot follow"


@torch.enable_grad()
def _takes_gradients(pilot: Pilot) -> bool:
    """A term that goes through numpy, say, does not."""
    equation, x = pilot.equation, pilot.sample.x
    fields = (x, pilot.sample.value, equation.zero_z(x), equation.zero_jump_term(x))
    moved, y, z, jump_term = (field.clone().requires_grad_() for field in fields)
    point = pilot.sample._replace(y=y, z=z, jump_term=jump_term)
    point = point._replace(control=None if point.control is None else point.control.clone().requires_grad_())
    try:
        equation.terminal(moved), equation.features(point.at(moved))
        equation.drift(point), equation.diffusion(point), equation.driver(point)
        for source in equation.sources:
            source.integrand(point, source.rules.terms.nodes[:1].to(x).expand(len(x), -1), y)
            if equation.is_controlled:
                source.compensator(point)
    except RuntimeError:
        return False
    return True


def _why_unsuitable(cls: type["Solver"], pilot: Pilot, refiner: Refiner) -> str | None:
    equation, dependence = pilot.equation, pilot.observed
    if cls.learns_a_policy != equation.is_controlled:
        return f"cannot solve {equation.name}, which has {'a' if equation.is_controlled else 'no'} control"
    if cls.learns_a_policy:
        return None
    if cls.treatment == "none" and (dependence.needs_z or dependence.driver_uses_jump_term):
        term = "forward equation" if dependence.forward_uses_z else "driver"
        read = "Z" if dependence.needs_z else "the jump term"
        return f"learns no martingale, but the {term} of {equation.name} depends on {read}"
    if cls.treatment == "generator" and (feature := _against_a_generator(pilot, refiner)):
        return f"cannot solve {equation.name}, which has {feature}"
    changing = [event.name for event in equation.calendar.events if event.changes_value]
    if changing and not cls.has_value_network:
        return f"has no value after t = 0, which {equation.name} needs for {changing[0]}"
    return None


def shipped_solvers() -> list[type["Solver"]]:
    return sorted(
        (cast(type["Solver"], cls) for cls in shipped().values() if hasattr(cls, "treatment")),
        key=lambda cls: cls.__name__,
    )


def paper_solvers() -> list[type["Solver"]]:
    return [cls for cls in shipped_solvers() if cls.treatment != "generator"]


def refuse_unsuitable(cls: type["Solver"], pilot: Pilot, refiner: Refiner) -> None:
    if pilot.equation.is_controlled and (feature := _against_a_policy(pilot, refiner)):
        raise refusal(pilot.equation.problem, feature)
    if reason := _why_unsuitable(cls, pilot, refiner):
        *others, last = (other.__name__ for other in shipped_solvers() if not _why_unsuitable(other, pilot, refiner))
        raise UnsuitableSolverError(f"{cls.__name__} {reason}; use {', '.join(others)}{' or ' * bool(others)}{last}")
