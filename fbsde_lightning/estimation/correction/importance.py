"""Which jumps the estimate must draw more often than they come."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...core.deterministic import running_sums
from ...core.parts import placed
from ...core.statistics import Array
from ...equation.dates.operator import times_vector
from ...equation.equation import Equation
from ...equation.scheme.jump_source import JumpSource
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...noise.jumps import JumpStep
from ...noise.marks import ScalarMarks
from ...noise.poisson import CompoundPoisson, Cox
from ...noise.tilt import Tilt

# Each measure of a jump's effect adds at most this many jumps to a path, so that no weight is far above 1.
_ADDED_JUMPS = 0.1
# Nothing is tilted unless this share of some effect comes from jumps that are drawn at least twice as often.
_WORTHWHILE = 1e-3
# A driver's change of the rate is followed once the adjoint's weights would have a variance of about this.
_SKEW = 0.3
# The factor comes from a linearisation at U = 0, which is not to be trusted beyond these.
_RATE_FACTORS = (0.3, 4.0)
# Training has seen too few paths after a jump that is boosted this much.
_UNSEEN_BOOST = 20.0
_ROWS, _PROBED_ATOMS = 32, 512


class Importance(NamedTuple):
    tilts: tuple[Tilt | None, ...]
    """For each source."""
    lost: Array
    """(k,): about what the jumps beyond the last atom of their law would add to Y0."""
    rare: float
    """The least number of jumps on a path, among the sources that cannot be tilted."""

    @property
    def active(self) -> bool:
        return any(self.tilts)


def plan_importance(model: FittedModel) -> Importance:
    equation = model.structure.equation
    tilts: list[Tilt | None] = []
    lost, rare = np.zeros(equation.value_dim), np.inf
    for source, count in zip(equation.sources, model.structure.jump_counts, strict=True):
        tilts.append(None)
        if not count:
            continue
        if not source.law.counted or equation.mean_field is not None:
            rare = min(rare, count)
            continue
        boost, worthwhile, beyond = _boost(model, source, count)
        factor, lost = _rate_factor(model, source, count), lost + beyond
        if worthwhile or factor != 1:
            tilt = Tilt(
                cast(CompoundPoisson | Cox, source.law),
                factor,
                boost if worthwhile else np.ones_like(boost),
                equation.maturity,
            )
            tilts[-1] = placed(tilt, model.spread.device, model.spread.dtype)
    return Importance(tuple(tilts), lost, rare)


def _boost(model: FittedModel, source: JumpSource, count: float) -> tuple[Array, bool, Array]:
    """The best law for a mean draws each mark in proportion to its effect. That on X and that on g are both tried."""
    equation, sample, law = model.structure.equation, model.structure.sample, vars(source.law)["mark_law"]
    at_least = max(1.0, _ADDED_JUMPS / count)
    if not isinstance(law, ScalarMarks) or len(law.atoms) == 1:
        return np.array([at_least]), at_least > 2, np.zeros(equation.value_dim)
    point, x = sample.rows(slice(_ROWS)), sample.x[:_ROWS]
    probed = np.unique(np.linspace(0, len(law.atoms) - 1, _PROBED_ATOMS).astype(int))
    moves = source.at_nodes(point, torch.from_numpy(law.atoms[probed]).float()[:, None])
    changes = equation.terminal((x + moves).flatten(0, 1)).unflatten(0, moves.shape[:2]) - equation.terminal(x)
    on_x, on_g = (field.abs().nan_to_num(0.0, 0.0, 0.0).double().mean(1).numpy() for field in (moves, changes))
    on_x = (on_x / (law.masses[probed] @ on_x).clip(min=1e-300)).sum(1)
    effects = np.array([np.interp(law.atoms, law.atoms[probed], column) for column in (on_x, *on_g.T)])
    shares = effects / (effects @ law.masses).clip(min=1e-300)[:, None]
    boost = np.maximum(np.maximum(shares[0], shares[1:].mean(0)) * _ADDED_JUMPS / count, at_least)
    worthwhile = bool((shares @ (law.masses * (boost > 2)) > _WORTHWHILE).any())
    return boost, worthwhile, count * _beyond_the_atoms(law, effects[1:])


def _beyond_the_atoms(law: ScalarMarks, effects: Array) -> Array:
    """The last two stretches of the tail, each a hundred times rarer than the one before, start a geometric series."""
    tail = np.minimum(np.cumsum(law.masses), np.cumsum(law.masses[::-1])[::-1])
    last, before = (effects @ (law.masses * (tail < edge) * (tail >= edge / 100)) for edge in (1e-13, 1e-11))
    ratio = (last / before.clip(min=1e-300)).clip(max=0.99)
    return np.asarray(last * ratio / (1 - ratio))


def _rate_factor(model: FittedModel, source: JumpSource, count: float) -> float:
    """By Girsanov's theorem, a driver in G makes the jumps that decide Y come 1 + ∂f/∂U times as often."""
    if not model.structure.dependence.driver_uses_jump_term:
        return 1.0
    equation, point, (nodes, masses) = model.structure.equation, model.structure.sample, source.rules.terms
    chosen = torch.multinomial(masses.abs(), len(point.x), replacement=True, generator=torch.Generator().manual_seed(0))
    [by_term] = slopes(lambda term: equation.driver(point._replace(jump_term=term)), equation.zero_jump_term(point.x))
    [by_jump] = slopes(lambda u: source.integrand(point, nodes[chosen], u), torch.zeros_like(point.value))
    change = float((by_term @ by_jump).diagonal(dim1=1, dim2=2).mean())
    return float(np.clip(1 + change, *_RATE_FACTORS)) if change**2 * count > _SKEW else 1.0


def _summed(path: Trajectory, measure: Callable[[Tilt, JumpStep, float], Tensor]) -> Tensor:
    """(steps, batch, 1): measure(tilt, jumps, dt), summed over the tilted sources."""
    pieces = []
    for steps, segment in path.equation.segments:
        pairs = zip(segment.tilts, path.noise.on_dates(steps).jumps, strict=True)
        total = torch.stack([measure(tilt, jumps, segment.dt) for tilt, jumps in pairs if tilt is not None]).sum(0)
        pieces.append(total.unflatten(0, (steps.stop - steps.start, -1)))
    return torch.cat(pieces)


def boosted_paths(path: Trajectory) -> Tensor | None:
    """(batch, 1): the paths with a jump that was drawn far more often than it comes. Their errors are not typical."""
    if not any(path.equation.tilts):
        return None
    return (_summed(path, lambda tilt, jumps, dt: tilt.log_boost(jumps)) > np.log(2)).any(0)


def likelihood_ratios(path: Trajectory) -> Tensor | None:
    """(steps, batch, 1), if any jumps are tilted or the Brownian noise is guided."""
    if not any(path.equation.tilts):
        return path.noise.ratios
    return _summed(path, Tilt.log_ratio).exp() * (1 if path.noise.ratios is None else path.noise.ratios)


def ratios_of_a_step(segment: Equation, jumps: Sequence[JumpStep]) -> Tensor:
    """(n, 1), where something is tilted."""
    pairs = zip(segment.tilts, jumps, strict=True)
    return torch.stack([tilt.log_ratio(step, segment.dt) for tilt, step in pairs if tilt is not None]).sum(0).exp()


def after_rare_jumps(path: Trajectory) -> Tensor:
    """(steps + 1, batch, 1): the points that follow a jump so rare that training has seen too few paths after one."""
    rare = torch.zeros_like(path.t, dtype=torch.int)
    if any(path.equation.tilts):
        rare[1:] = _summed(path, lambda tilt, jumps, dt: tilt.log_boost(jumps)) > np.log(_UNSEEN_BOOST)
    return running_sums(rare) > 0


def weighted_shortfalls(path: Trajectory, ratios: Tensor) -> Tensor:
    """(steps, batch, k): what each path goes on to pay, less Y. A further rare jump counts by its true chance."""
    residuals, later = path.unweighted_residuals(), [torch.zeros_like(path.terminal)]
    for date in reversed(range(len(residuals))):
        carried = later[-1] if path.settlement is None else times_vector(path.settlement.slope[date], later[-1])
        later.append(ratios[date] * (residuals[date] + carried))
    return torch.stack(later[:0:-1])
