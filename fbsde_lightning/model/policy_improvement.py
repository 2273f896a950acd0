"""A loss whose gradient moves the policy toward the Hamiltonian's maximiser."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..equation.control import Box
from ..networks.policy import Options
from .hamiltonian import Hamiltonian

# A drawn control beats the guess only if the guess is on the wrong hill. Few draws then do, so each counts for more.
_PULL = 8.0
# In median sizes. A few far rows would otherwise set every step.
_LARGEST_SLOPE = 10.0


def improvement_loss(hamiltonian: Hamiltonian, weights: Tensor, rounding: Tensor) -> Tensor:
    """`weights` and `rounding`, (n,), are what each row counts for, and how far rounding may move its Hamiltonian.

    On each row, all the options of one group are tried. The scores learn which is best, and the guess climbs.
    """
    options, source = hamiltonian.options(), hamiltonian.source()
    rows, groups, _ = options.scores.shape
    varied = source.integers(groups, rows)
    possible = hamiltonian.scheme.policy.possible
    controls = options.with_each_option(varied, possible)
    scores = options.scores.take_along_dim(varied[:, None, None], 1)[:, 0, possible]
    if options.raw_guess is None:
        with torch.no_grad():
            values = hamiltonian(controls)
        return _ranking_loss(scores, values.T * weights[:, None])
    with torch.no_grad():
        moved = varied[:, None] == torch.arange(groups, device=varied.device)
        # One component moves, since a draw of all at once would hardly ever do better.
        drawn = torch.where(moved, hamiltonian.drawn(source), controls[0])
        of_guess, slope = hamiltonian.with_slope(controls[0])
        # The guess reaches the bounds too, so another option must beat it by more than rounding.
        others = hamiltonian(torch.cat([controls[1:], drawn[None]])) - rounding
        values, gain = torch.cat([of_guess[None], others[:-1]]), (others[-1] - of_guess)[:, None]
        pull = (_PULL * gain / (drawn - controls[0])).nan_to_num(0.0, 0.0, 0.0)
        slope = torch.where(moved & (gain > 0), pull, slope) * (moved | (options.picked == 0))
    ranking = _ranking_loss(scores, values.T * weights[:, None])
    return ranking + _ascent_loss(hamiltonian, options, slope * weights[:, None])


def _ranking_loss(scores: Tensor, values: Tensor) -> Tensor:
    """Each option's score is pushed under the best one's, and the harder the more it loses. Both are (n, options)."""
    best, place = torch.where(scores.isfinite() & ~values.isnan(), values, -torch.inf).max(1, keepdim=True)
    counts = scores.isfinite() & best.isfinite()
    regrets = torch.where(counts, best - values, 0)
    usual = regrets.nan_to_num(0.0, 0.0).mean().clamp(min=1e-30)
    scores = torch.where(counts, scores, 0)
    return ((regrets / usual).clamp(max=1).sqrt() * softplus(scores - scores.gather(1, place))).sum(1).mean()


def _ascent_loss(hamiltonian: Hamiltonian, options: Options, slope: Tensor) -> Tensor:
    """A guess that lies beyond its box is only ever pulled back in."""
    policy, raw = hamiltonian.scheme.policy, options.raw_guess
    assert raw is not None
    box = policy.working_box(Box.at(hamiltonian.segment.problem, hamiltonian.point))
    slope = slope * policy.width * torch.where(slope > 0, raw < box.high, raw > box.low)
    sizes = slope.norm(dim=1, keepdim=True)
    slope = slope * (_LARGEST_SLOPE * sizes.mean() / sizes.clamp(min=1e-30)).clamp(max=1)
    return -(slope * raw / policy.width).sum(1).mean()
