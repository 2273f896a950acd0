"""An equation, with points and noise to try its terms on. All checks go through this."""

from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.jumps import JumpStep, map_jumps, single_jumps
from ...noise.source import Source
from ..coefficients import Point, overrides
from ..equation import Equation
from ..scheme.jump_source import JumpSource
from .forms import form_of
from .tracing import Form

# How a user's method may object to a point that no path visits.
OBJECTIONS = (ValueError, LookupError, RuntimeError, AssertionError)


class Coefficients(NamedTuple):
    """Each is (n, any), and is 0 where it is not finite."""

    drift: Tensor
    variance: Tensor
    """That the diffusion gives each component of X in a unit of time."""
    driver: Tensor
    jumps: Tensor
    """For each source and component of X: the rate, times the squares of a small and of a large jump."""


class Probe:
    """Its noise has a fixed seed, so every rank and every run finds the same. In a mean field it has whole groups."""

    def __init__(self, equation: Equation, point: Point) -> None:
        self.equation, self.point = equation, point
        self.source = Source(0, point.x.device, point.x.dtype)

    def brownian(self) -> Tensor:
        return self.source.normal(len(self.point.x), self.equation.brownian_dim) * self.equation.dt**0.5

    def one_jump(self) -> list[JumpStep]:
        """For each source, a step with exactly one jump on each row, whose marks are typical."""
        return [self.one_jump_of(kind) for kind in self.equation.sources]

    def one_jump_of(self, kind: JumpSource) -> JumpStep:
        (nodes, weights), rows = kind.rules.terms, len(self.point.x)
        chosen = torch.multinomial(weights.abs() + 1e-30, rows, replacement=True, generator=self.source.generator)
        return single_jumps(nodes[chosen])

    def no_jumps(self) -> list[JumpStep]:
        return [map_jumps(torch.zeros_like, step)._replace(marks=step.marks) for step in self.one_jump()]

    def coefficients(self, point: Point) -> Coefficients:
        equation, of_jumps = self.equation, [point.x[:, :0]]
        squares = equation.diffusion(point).square()
        for kind in equation.sources:
            nodes = kind.rules.terms.nodes
            moves = kind.at_nodes(point, nodes[[len(nodes) // 4, 3 * len(nodes) // 4]])
            of_jumps.append(kind.per_unit_time(point, moves.square().sum(0)))
        variance = squares if squares.ndim == 2 else squares.sum(2)
        terms = equation.drift(point), variance, equation.driver(point), torch.cat(of_jumps, 1)
        return Coefficients(*(term.nan_to_num(0.0, 0.0, 0.0) for term in terms))

    @cached_property
    def forms(self) -> dict[str, Form]:
        """Of the drift, the diffusion, the step, the driver, the jumps and the integrand of G."""
        return self.forms_beside(None)

    def forms_beside(self, held: Tensor | None) -> dict[str, Form]:
        """The same, with these components of X, which are flags (d,), as constants."""
        equation, problem = self.equation, self.equation.problem
        traced = partial(form_of, problem, held=held)
        few = Probe(equation, self.point.rows(slice(equation.population.size if equation.population else 4)))
        x, steps = few.point.x, few.one_jump()
        point = few.point._replace(z=equation.zero_z(x), jump_term=equation.zero_jump_term(x))
        point = point._replace(mean=equation.mean(point))
        forms = {name: traced(name, point) for name in ("drift", "diffusion", "driver")}
        of_jumps, integrands = [], []
        for kind, step in zip(equation.sources, steps, strict=True):
            of_jumps.append(traced("jump", point, mark=step.total, source=kind.label))
            if kind.law.state_dependent:
                of_jumps.append(traced("intensity", point, source=kind.label))
            integrands.append(traced("jump_integrand", point, mark=step.total, u=point.y, source=kind.label))
        forms |= {"jumps": Form.joined(of_jumps), "jump_integrand": Form.joined(integrands)}
        if not overrides(problem, "step"):
            return forms | {"step": Form.joined(forms[name] for name in ("drift", "diffusion", "jumps"))}
        return forms | {"step": traced("step", point, brownian=few.brownian(), jumps=equation.as_passed_to_step(steps))}
