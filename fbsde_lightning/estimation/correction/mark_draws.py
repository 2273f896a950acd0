"""Many marks for each jump, in the place of the one that it drew.

A hedge is smooth in the mark, and Y is not where a large jump ends the contract. So the residual of a step that jumps
is replaced by its mean over evenly spread marks. As in `branching.py`, that adds a term of mean zero. The marks'
quantiles are shifted by the jump's own, so that all grids and all sides of a difference share them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...equation.coefficients import Point
from ...equation.scheme.jump_source import JumpSource, occupied
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...noise.jumps import JumpStep
from ...noise.marks import ScalarMarks
from ...noise.source import Source, derive_seed
from ...simulation.noise_batch import ESTIMATE, Noise
from ...simulation.rollout import States, advance, on_steps, operator_along
from .branching import going_on, own_terms, sobol_net


def scalar_marks(source: JumpSource) -> ScalarMarks | None:
    """Their law, if the source has such marks and they vary."""
    law = vars(source.law).get("mark_law") if source.law.counted else None
    return law if isinstance(law, ScalarMarks) and len(law.atoms) > 1 else None


def over_marks(model: FittedModel, path: Trajectory, count: int) -> Tensor:
    """(2, steps, batch, k): what the mean over the marks adds to each step's residual, and to its martingale.

    The paths' jumps must not be tilted.
    """
    own = own_terms(path)
    pairs = zip(path.equation.sources, path.noise.jumps, strict=True)
    counts = [step.count[..., 0] for source, step in pairs if scalar_marks(source)]
    jumped = (torch.stack(counts).sum(0) > 0) & going_on(path)
    # Each step takes as many paths as the one with most jumps does, so that one call serves all steps.
    paths = jumped.argsort(dim=1, descending=True, stable=True)[:, : max(int(jumped.sum(1).max()), 1)]
    steps = torch.arange(len(paths), device=paths.device)[:, None]

    def copied(field: Tensor) -> Tensor:
        return field[steps, paths].repeat_interleave(count, 1)

    noise = _with_other_marks(path, path.noise.mapped(copied), count)
    points = Point(path.t[:-1], path.x[:-1], path.y, path.z).mapped(copied)
    found = _terms(model, path, points, None if path.shift is None else copied(path.shift), noise, count)
    change = found.unflatten(2, (-1, count)).mean(3) - own[:, steps, paths]
    added = torch.zeros_like(own)
    added[:, steps, paths] = torch.where(jumped[steps, paths, None], change, 0)
    return added


def _with_other_marks(path: Trajectory, noise: Noise, count: int) -> Noise:
    """Of noise in which each path comes `count` times in a row. Every copy keeps the marks' law."""
    stream, changed = Source(derive_seed(noise.seed, ESTIMATE, count), path.x.device, path.x.dtype), []
    for source, step in zip(path.equation.sources, noise.jumps, strict=True):
        law = scalar_marks(source)
        changed.append(step if law is None else _spread_evenly(law, step, count, stream))
    return replace(noise, jumps=tuple(changed))


def _spread_evenly(law: ScalarMarks, jumps: JumpStep, count: int, stream: Source) -> JumpStep:
    slots = jumps.weights.shape[2]
    marks = jumps.marks.reshape(-1, count, slots).clone()
    rows, places = occupied(jumps.weights.reshape(-1, count, slots)[:, 0])
    shifts = sobol_net(count, slots).to(marks).T[places]
    quantiles = (law.quantiles_of(stream, marks[rows, 0, places])[:, None] + shifts) % 1
    marks[rows, :, places] = law.sample(stream, quantiles)[..., 0]
    marks = marks.view_as(jumps.marks)
    return jumps._replace(marks=marks, total=(marks * jumps.weights[..., None]).sum(2))


def _terms(
    model: FittedModel, path: Trajectory, points: Point, shift: Tensor | None, noise: Noise, count: int
) -> Tensor:
    """(2, steps, rows, k): as `own_terms`, for single steps from these points, each of which comes `count` times."""
    equation, hedge, arrivals, increments = path.equation, model.hedge, [], []
    for steps, segment in equation.segments:
        point, drawn = on_steps(points, steps), noise.on_dates(steps)
        arrivals.append(advance(segment, point, None if shift is None else shift[steps].flatten(0, 1), drawn))
        increments.append(torch.zeros_like(point.value))
        if hedge is not None and hedge.martingale.centred:
            weights = hedge.weights(segment, point.t[::count], point.x[::count]).repeat_interleave(count, 0)
            increments[-1] = hedge.martingale(segment, point, weights, drawn).martingale
    arrived, martingale = torch.cat(arrivals).view_as(points.x), torch.cat(increments).view_as(points.value)
    value = model.value.on_arrivals(
        equation, arrived, operator_along(equation, States(arrived, noise, arrived), points)
    )
    return torch.stack([value - points.value - martingale, martingale])
