"""The residual of a control problem's equation for u, under the learned policy or under any other control."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..equation.coefficients import Point, call
from ..equation.dates.barrier import Barrier, KnockOut
from ..equation.dates.operator import DateOperator
from ..equation.equation import Equation
from ..equation.grid import SAME_DATE
from ..equation.scheme.jump_source import JumpSource
from ..networks.control_inputs import period_end, period_ends
from ..networks.control_value import ControlValue
from ..networks.perceptron import held_weights
from ..networks.policy import PolicyNetwork
from ..noise.source import Source, derive_seed
from ..simulation.exploration import Detours
from ..simulation.noise_batch import Noise
from ..simulation.rollout import Policy, States, operator_along, roll_forward
from .backward_scheme import Rollout
from .pde_residual import PDEScheme
from .trajectory import Trajectory

# The difference in time spans one of so many parts of a step. A shorter one would show float32's rounding.
_PARTS = 8
# A time this share of the horizon before a date still lies in the period that the date ends.
_JUST_BEFORE = 2 * SAME_DATE
# For a smaller chance of leaving, the place of the exit is not worked out.
_NEGLIGIBLE = 1e-6


class Miss(NamedTuple):
    """By how much u falls short of what it should be at the end of some steps of some paths."""

    places: tuple[Tensor, ...]
    """The steps (n,) and the paths (n,)."""
    wanted: Tensor
    learned: Tensor
    chance: Tensor
    """(n, 1) each. A path that starts the step inside the domain meets this miss with that chance."""
    at_the_boundary: bool = False

    @property
    def size(self) -> Tensor:
        return self.wanted - self.learned


def is_exploring(noise: Noise) -> Tensor:
    """(batch, 1), bool: in training, every second path is."""
    return torch.arange(len(noise.initial), device=noise.initial.device)[:, None] % 2 == 1


class Part(NamedTuple):
    """A part of each of n steps. Each field is (n, 1)."""

    start: Tensor
    span: Tensor
    weight: Tensor
    """Its length, over the mean length of its step's parts."""


def random_parts(segment: Equation, dates: Tensor, source: Source) -> Part:
    """Of the steps from these dates (n, 1).

    On the dates alone, R would give a biased integral. The parts tile the step, so no change of u goes uncounted.
    They are even in the root of the time left in the period, since that is how a kink at its end sharpens.
    """
    length = max(segment.dt - _JUST_BEFORE * segment.maturity, segment.dt / 2)
    left = (period_end(segment, dates) - dates - (segment.dt - length)).clamp(min=length)
    first_root = left.sqrt()
    root_step = length / (first_root + (left - length).sqrt()) / _PARTS
    passed = source.integers(_PARTS, len(dates), 1) * root_step
    span = root_step * (2 * (first_root - passed) - root_step)
    return Part(dates + passed * (2 * first_root - passed), span, span * (_PARTS / length))


class ControlScheme(PDEScheme):
    """With the policy frozen the problem is an ordinary equation, so its value is u(0, X0) plus the mean of

        ∫ R dt + what u misses at maturity, on the dates of events, and where the path leaves its domain.

    Those make up a trajectory's residuals.
    """

    value: ControlValue
    policy: PolicyNetwork
    # A step of training takes only a few points of each path.
    uses_of_a_path = 4

    @property
    def networks(self) -> nn.Module:
        return nn.ModuleList([*super().networks.children(), self.policy])

    # Paths

    def roll(self, equation: Equation, noise: Noise, shifted: bool = True) -> Rollout:
        return self.roll_under(equation, noise, self.policy)

    def roll_for_training(self, equation: Equation, noise: Noise) -> Rollout:
        boldness = is_exploring(noise).to(noise.initial)
        source = Source(derive_seed(noise.seed, 3), boldness.device, boldness.dtype)
        return self.explore(equation, noise, Detours.drawn(equation, self.policy.control_range, source, boldness))

    def explore(self, equation: Equation, noise: Noise, detours: Detours) -> Rollout:
        source = Source(derive_seed(noise.seed, 4), noise.initial.device, noise.initial.dtype)
        return self.roll_under(equation, noise, detours.leaving(self.policy, source))

    def roll_under(self, equation: Equation, noise: Noise, policy: Policy) -> Rollout:
        with self._rolling(), held_weights(self.policy):
            return Rollout(*roll_forward(equation, noise, policy=policy))

    # Between dates

    def value_at(self, segment: Equation, point: Point) -> Tensor:
        return self._values(segment, point.t, point.x[None])[0]

    def residual_under(
        self, segment: Equation, point: Point, span: Tensor, source: Source, unbiased: bool = False
    ) -> Tensor:
        """R, (n, 1), with the point's control. Up to a term that no control changes, this is the Hamiltonian."""
        return self.residual(segment, Point(point.t, point.x, control=point.control), span, source, unbiased)

    def _over_a_step(self, segment: Equation, t: Tensor, x: Tensor, source: Source) -> Tensor:
        part = random_parts(segment, t, source)
        point = Point(part.start, x, control=self.policy(segment, Point(part.start, x)))
        return part.weight * self.residual_under(segment, point, part.span, source, unbiased=True)

    def _after(self, segment: Equation, kind: JumpSource, point: Point, marks: Tensor) -> Tensor:
        landed = kind.after_lone_jumps(point, marks)
        values, barrier = self._values(segment, point.t, landed), segment.calendar.find(Barrier)
        if barrier is None or not barrier.continuous:
            return values
        there = Point(point.t.repeat(len(landed), 1), landed.flatten(0, 1))
        inside = (call(segment.problem, "domain", there) > 0).all(1, keepdim=True)
        return torch.where(inside, values.flatten(0, 1), call(segment.problem, "exit_value", there)).view_as(values)

    # On dates

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        path = super().trace(equation, rollout)
        without_residual = path.y + path.martingale - path.following()
        gained = path.driver - without_residual
        if path.operator is not None:
            # The policy may never have learned what to do where a path has left.
            gained = torch.where(path.reach() > 0, path.operator.accrued(gained), 0)
        for miss in self.misses(equation, rollout, path.operator):
            gained = gained.index_put(miss.places, miss.size * miss.chance, accumulate=True)
        return replace(path, driver=without_residual + gained)

    def operator_along(self, equation: Equation, rollout: Rollout) -> DateOperator | None:
        if not equation.calendar.changes_value:
            return None
        x, t = rollout.x, equation.dates(rollout.x.shape[1])[:-1]
        points = Point(t, x[:-1], torch.zeros_like(t), control=rollout.control)
        return operator_along(equation, States(x, rollout.noise, rollout.arrived), points)

    def misses(self, equation: Equation, rollout: Rollout, operator: DateOperator | None) -> Iterator[Miss]:
        """At maturity, on each other date where u may jump, and where paths diffuse or drift out of the domain."""
        knock_out = None if operator is None else operator.find(KnockOut)
        inside = torch.ones_like(rollout.arrived[..., :1])
        if knock_out is not None and knock_out.left_at is not None and knock_out.by_jump is not None:
            inside = knock_out.inside
            # The generator has already counted what a jump out of the domain gives.
            places = ((inside < 1 - _NEGLIGIBLE) & ~knock_out.by_jump)[..., 0].nonzero(as_tuple=True)
            learned = self._just_before(equation, equation.times[places[0] + 1, None], knock_out.left_at[places])
            yield Miss(places, knock_out.exit_value[places], learned, 1 - inside[places], at_the_boundary=True)
        paths = torch.arange(inside.shape[1], device=inside.device)
        for date in sorted({equation.grid.index(time) for time in period_ends(equation)} - {0}):
            t, x, step = equation.times[date].expand(len(paths), 1), rollout.x[date], date - 1
            value = equation.terminal(x) if date == equation.steps else self.value_at(equation, Point(t, x))
            if operator is not None:
                on_date = operator.on_date(step)
                if knock_out is not None and knock_out.between_dates:
                    on_date = on_date.later_than(KnockOut)
                value = on_date.linearised(value.detach()[None]).on_date(0).settle(value)
            learned = self._just_before(equation, t, rollout.arrived[step])
            yield Miss((torch.full_like(paths, step), paths), value, learned, inside[step])

    def _just_before(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        return self.value_at(equation, Point(t - _JUST_BEFORE * equation.maturity, x))
