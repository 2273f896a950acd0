"""The noise of a batch of paths, and how it is drawn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.scheme.euler import TimedJumps, timed
from ..equation.scheme.jump_source import JumpSource
from ..noise.jumps import Jumps, JumpStep, map_jumps
from ..noise.poisson import Clock, Cox
from ..noise.source import Source, brownian_increments, derive_seed

if TYPE_CHECKING:
    from ..model.backward_scheme import Rollout

# Torch's CPU generator keeps only 32 bits of a seed.
MAX_SEED = 2**32 - 1
# Independent streams of noise under one seed.
TRAINING, VALIDATION, ESTIMATE, SIMULATION, PILOT, BOUNDS = range(6)


class StepNoise(NamedTuple):
    """The noise of one time step on n rows: brownian (n, m), each source's jumps, and a seed for any further draws."""

    brownian: Tensor
    jumps: tuple[JumpStep, ...]
    seed: int

    def rows(self, chosen: Tensor) -> "StepNoise":
        jumps = []
        for step in self.jumps:
            cut = map_jumps(lambda field: field[chosen], step)
            jumps.append(timed(cut, step.arrivals[chosen]) if isinstance(step, TimedJumps) else cut)
        return StepNoise(self.brownian[chosen], tuple(jumps), self.seed)


@dataclass
class Noise:
    """The noise of whole paths: initial (batch, d), brownian (steps, batch, m), and jumps (steps, batch, ...)."""

    initial: Tensor
    brownian: Tensor
    jumps: tuple[JumpStep, ...]
    seed: int
    arrivals: tuple[Tensor, ...] = ()
    """When in its step each jump comes, where the step needs to know."""
    part_of: "tuple[Noise, int, slice] | None" = None
    """The larger batch that this one was cut from, that batch's number, and the paths that were cut."""
    rollout: "Rollout | None" = None
    """The paths, if they have been rolled out already."""
    clocks: tuple[Clock | None, ...] = ()
    """For each Cox source, where this noise is to be shared with other grids or other models."""
    parts: int = 1
    """How many steps of a finer grid have been merged into each."""
    last: Tensor | None = None
    """(steps, batch, m): the Brownian increment of the last of those."""
    ratios: Tensor | None = None
    """(steps, batch, 1): of the Brownian increments' true law to the one that they have been given."""
    unguided: Tensor | None = None
    """(steps, batch, m): the increments as they were drawn, before they were given that law."""

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Noise":
        """With a change to each tensor that leads with (steps, batch)."""
        jumps = tuple(map_jumps(change, step) for step in self.jumps)
        brownian, arrivals = change(self.brownian), tuple(map(change, self.arrivals))
        further = {name: getattr(self, name) for name in ("last", "ratios", "unguided")}
        changed: dict[str, Any] = {name: change(field) for name, field in further.items() if field is not None}
        return Noise(self.initial, brownian, jumps, self.seed, arrivals, parts=self.parts, **changed)

    def paths(self, chosen: slice) -> "Noise":
        cut = self.mapped(lambda field: field[:, chosen])
        return replace(cut, initial=self.initial[chosen], seed=derive_seed(self.seed, chosen.start))

    def by_date(self) -> list[StepNoise]:
        steps = [list(map(JumpStep._make, zip(*map(torch.unbind, jumps), strict=True))) for jumps in self.jumps]
        if self.arrivals:
            steps = [list(map(timed, *pair)) for pair in zip(steps, self.arrivals, strict=True)]
        rows = enumerate(zip(self.brownian.unbind(), *steps, strict=True))
        return [StepNoise(brownian, tuple(jumps), self.seed + 1 + date) for date, (brownian, *jumps) in rows]

    def on_dates(self, steps: slice) -> StepNoise:
        """Several dates at once, one after the other."""
        flat = self.mapped(lambda field: field[steps].flatten(0, 1))
        jumps = tuple(map(timed, flat.jumps, flat.arrivals)) if flat.arrivals else flat.jumps
        return StepNoise(flat.brownian, jumps, self.seed + 1 + steps.start)


def draw_noise(
    equation: Equation,
    batch: int,
    *keys: int,
    stratified: bool = True,
    fixed_start: bool = False,
    shared: bool = False,
    least_slots: int = 0,
) -> Noise:
    """The noise that the keys name, on the equation's device and in its precision."""
    start, group = equation.start, equation.population
    # Players' own noise stays independent: an even spread would let a group's means tell of a player's future.
    source = Source(derive_seed(*keys), start.device, start.dtype, stratified and group is None)
    brownian = _brownian(equation, source, batch)
    common_source = source
    source.least_slots = least_slots
    if group is not None:
        common_source = Source(derive_seed(source.seed, 2), start.device, start.dtype, stratified)
        common = list(group.brownian)
        brownian[..., common] = group.to_all(_brownian(equation, common_source, batch // group.size, len(common)), 1)
    if equation.mixing is not None:
        brownian = brownian @ equation.mixing

    def for_each_source(draw: Callable[[JumpSource, Source, int], Sequence[Tensor]]) -> list[Sequence[Tensor]]:
        drawn = []
        for kind in equation.sources:
            if group is None or kind.index not in group.jumps:
                drawn.append(draw(kind, source, batch))
            else:
                drawn.append([group.to_all(field, 1) for field in draw(kind, common_source, batch // group.size)])
        return drawn

    jumps = tuple(map(JumpStep._make, for_each_source(lambda kind, own, n: _jumps(equation, kind, own, n))))
    initial = start.expand(batch, -1)
    if (law := equation.initial_law) is not None and (not fixed_start or group is not None):
        drawn = source.draw(law, batch).reshape(batch, -1).expand(-1, equation.dim)
        # A population keeps its law. Its followers are the ones who start at the initial state.
        initial = torch.where(group.followers(batch, start.device)[:, None], start, drawn) if group else drawn
    arrivals = []
    if equation.timed:
        # A tilted law may have more slots than the source's own.
        slots = [kind.jump_slots(step.weights.shape[2]) for kind, step in zip(equation.sources, jumps, strict=True)]
        arrivals = for_each_source(lambda kind, own, n: [own.uniform(equation.steps, n, slots[kind.index])])
    noise = Noise(initial, brownian, jumps, derive_seed(source.seed, 1), tuple(times for (times,) in arrivals))
    if shared and group is None:
        laws = (drawn_law(equation, kind) for kind in equation.sources)
        noise.clocks = tuple(law.clock(source, batch) if isinstance(law, Cox) else None for law in laws)
    return noise


def drawn_law(equation: Equation, kind: JumpSource) -> Jumps:
    tilt = equation.tilts[kind.index] if equation.tilts else None
    return kind.law if tilt is None else tilt.law


def _brownian(equation: Equation, source: Source, batch: int, dim: int | None = None) -> Tensor:
    dim = equation.brownian_dim if dim is None else dim
    increments = brownian_increments(source, equation.steps, batch, dim, equation.dt)
    for steps, segment in equation.segments:
        if segment.dt != equation.dt:
            increments[steps] *= math.sqrt(segment.dt / equation.dt)
    return increments


def _jumps(equation: Equation, kind: JumpSource, source: Source, batch: int) -> JumpStep:
    pieces, tilt = [], equation.tilts[kind.index] if equation.tilts else None
    for steps, segment in equation.segments:
        # Jumps come at another rate if they are drawn for a longer step.
        rate = (
            1
            if tilt is None or kind.law.state_dependent
            else tilt.rate(kind.law.listed_rate() * segment.dt, segment.dt)
        )
        piece = drawn_law(equation, kind).sample(source, steps.stop - steps.start, batch, segment.dt * rate)
        pieces.append(piece if rate == 1 else piece._replace(expected=piece.expected / rate))
    if len(pieces) == 1:
        return pieces[0]
    slots = max(piece.weights.shape[2] for piece in pieces)
    return JumpStep._make(map(torch.cat, zip(*(_padded(piece, slots) for piece in pieces), strict=True)))


def _padded(jumps: JumpStep, slots: int) -> JumpStep:
    """With empty slots added before the last, which a truncated Lévy process keeps for its small jumps."""
    held = jumps.weights.shape[2]
    order = torch.tensor([*range(held - 1), *[held - 1] * (slots - held + 1)], device=jumps.weights.device)
    kept = torch.tensor([*[1] * (held - 1), *[0] * (slots - held), 1], device=order.device)
    return jumps._replace(marks=jumps.marks[:, :, order], weights=jumps.weights[:, :, order] * kept)


def coarsened(equation: Equation, noise: Noise) -> Noise:
    """The same paths on a grid with half as many steps, which is the grid of `equation`."""
    first, second = (noise.mapped(lambda field, half=half: field[half::2]) for half in (0, 1))  # type: ignore[misc]
    jumps, arrivals = [], []
    for kind in equation.sources:
        merged, origin = kind.law.merged(first.jumps[kind.index], second.jumps[kind.index])
        jumps.append(merged)
        if noise.arrivals:
            early, late = first.arrivals[kind.index], second.arrivals[kind.index]
            if origin is not None and kind.itemised:
                arrivals.append(torch.cat([early, 1 + late], 2).gather(2, origin) / 2)
            else:
                arrivals.append((early + (late > 0.5)) / 2)
    brownian, rates = first.brownian + second.brownian, equation.problem.fitted_step.noise_rates
    merged_from: dict[str, Any] = {
        "parts": 2 * noise.parts,
        "last": second.brownian if noise.parts == 1 else second.last,
    }
    if rates is not None and equation.mixing is None:
        # A stiff component remembers the later half best. Any such mix has the same law, and this one the same paths.
        kept = (rates * equation.dt / 2).exp()
        brownian = (kept * first.brownian + second.brownian) * (2 / (1 + kept**2)).sqrt()
        merged_from = {}
    return Noise(noise.initial, brownian, tuple(jumps), noise.seed, tuple(arrivals), clocks=noise.clocks, **merged_from)
