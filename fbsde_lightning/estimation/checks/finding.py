"""What a check may look at, and what it may find."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.statistics import Array, spread
from ...equation.checks.probe import Probe
from ...equation.grid import Grid
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...simulation.rollout import on_steps
from ..path_checks import PathChecks
from ..sampling.running_mean import Tail
from ..sampling.sampler import Sampler

# Each of a check's calls of a coefficient then takes well under a millisecond.
_ROWS = 1024
# So many components each add their two farthest states.
_FAR_COMPONENTS = 16
# Of having stayed in the domain. Beyond it a coefficient may be wild, and hardly counts.
_FAIR_CHANCE = 0.1


class Finding(NamedTuple):
    """The default says that all is well."""

    warnings: Sequence[str] = ()
    """Each keeps the answer from counting as converged."""
    fatal: bool = False
    """Whether no work can mend that."""
    notes: Sequence[str] = ()
    part: str = "grid"
    """The part of the interval that gets the error."""
    error: Array | float = 0.0
    """In the units of the answer."""
    share: float = 0.0
    """A further error, relative to the answer."""
    shown: float = 0.0
    """A relative error that is in the grid's part already, and that the cure would remove too."""
    cure: Callable[[float], Grid] | None = None
    """For a tolerance, a grid on which the warnings and the error would go, or shrink."""
    tail: Tail | None = None
    """Paths that are too rare for a first sample."""
    side: int = 0
    """1 if the error can only be that the truth is higher than the sample's mean, and -1 if only lower."""
    shift: float = 0.0
    """How much of such an error has been measured, with its sign. The answer moves by that."""

    def size(self, value: Array) -> Array:
        return np.asarray(self.error + self.share * np.abs(value))


def still_inside(paths: Trajectory) -> Tensor:
    """(steps, batch), bool: the points that are finite, and that a path has a fair chance to reach."""
    return (paths.reach()[..., 0] > _FAIR_CHANCE) & paths.x[:-1].isfinite().all(2)


@dataclass
class Evidence:
    """Of one model, and so of one problem, start and grid."""

    sampler: Sampler
    path_checks: PathChecks
    """Each field leads with its blocks of paths."""
    payoff_size: Array
    why_not_finer: str | None

    @property
    def model(self) -> FittedModel:
        return self.sampler.model

    @property
    def paths(self) -> Trajectory:
        """The estimate's first batch, in which rare jumps come more often."""
        return self.sampler.first_paths

    def halved(self, tolerance: float) -> Grid:
        """The cure that splits every step."""
        return self.model.grid.refined(2)

    @cached_property
    def probe(self) -> Probe:
        """On the CPU, at random points of the paths that are still in their domain."""
        paths, group = self.paths, self.paths.equation.population
        rows = torch.arange(paths.y.shape[0] * paths.y.shape[1]).view(-1, 1 if group is None else group.size)
        rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
        if group is not None:
            return self._probe_at(rows[: max(_ROWS // group.counted, 1), : group.counted].flatten())
        return self._probe_at(rows[self.inside.flatten().cpu()[rows]][:_ROWS])

    @cached_property
    def far_probe(self) -> Probe:
        """The same, with the farthest states of the paths on every second of its first rows."""
        if self.paths.equation.population is not None:
            return self.probe
        inside = self.inside.flatten().nonzero()[:, 0]
        x = self.paths.x[:-1].flatten(0, 1)[inside, :_FAR_COMPONENTS]
        far = self._probe_at(inside[torch.stack([x.argmin(0), x.argmax(0)], 1).flatten()].cpu()).point
        point = self.probe.point.mapped(torch.clone)
        for field, farthest in zip(point[:3], far, strict=False):
            assert field is not None and farthest is not None
            places = field[1::2][: len(farthest)]
            places.copy_(farthest[: len(places)])
        return Probe(self.probe.equation, point)

    def _probe_at(self, rows: Tensor) -> Probe:
        point = on_steps(self.paths.points._replace(z=None, jump_term=None), slice(None))
        point = point.mapped(lambda field: field[rows.to(field.device)].cpu().float())
        return Probe(self.model.structure.equation, point)

    @cached_property
    def inside(self) -> Tensor:
        return still_inside(self.paths)

    @cached_property
    def state_scale(self) -> Tensor:
        """(d,): the spread of X over the paths, or over time for a component that no noise reaches."""
        x = self.paths.x.nan_to_num(0.0, 0.0, 0.0)
        over_paths, over_all = x.std(1).amax(0), spread(x.flatten(0, 1))
        return torch.where(over_paths > 1e-4 * over_all, over_paths, over_all)

    @cached_property
    def value_spread(self) -> Array:
        return np.asarray(self.model.spread.cpu().double().numpy())
