"""Checks of the shortcuts by which jumps are drawn and integrated."""

import torch
from scipy import special

from ...equation.coefficients import call, overrides
from ...equation.scheme.euler import flow
from ...equation.scheme.jump_source import Rule
from .finding import Evidence, Finding

# With infinitely many jumps the adjoint misses G, so this share of the driver's jump term counts as an error.
_UNCOUNTED_DOUBT = 0.05
# A compensator is tried on as many rows as take some ten milliseconds.
_NUMBERS, _FEWEST_ROWS = 2**20, 4
# Of the steps. They still get the right mean, so it takes ten times the pilot's limit to matter.
_OVERFULL = 1e-4


def dropped_jumps(evidence: Evidence) -> Finding:
    """Those that sampling replaces or leaves out."""
    equation = evidence.model.equation
    bound = sum(source.law.truncation(equation.maturity) for source in equation.sources)
    return Finding(part="truncation", error=evidence.value_spread * bound + evidence.sampler.importance.lost)


def compensator_quadrature(evidence: Evidence) -> Finding:
    """Against all the atoms of the marks' laws. X's flow uses compensators, and the hedge those of raw jumps too."""
    equation, point = evidence.probe.equation, evidence.probe.point
    problem, sources = equation.problem, equation.sources
    if not sources or overrides(problem, "jump_compensator"):
        return Finding()
    rules = [Rule(*source.law.fine_quadrature(equation.dt)) for source in sources]
    rows = max(_NUMBERS // (equation.dim * sum(len(rule.nodes) for rule in rules)), _FEWEST_ROWS)
    point = equation.completed("drift", point).rows(slice(rows))
    miss = (flow(problem, point) - call(problem, "drift", point)).double()
    for source, (nodes, weights) in zip(sources, rules, strict=True):
        moves = source.at_nodes(point, nodes.float()).double()
        miss += source.per_unit_time(point, torch.tensordot(weights, moves, 1))
        miss -= 0 if source.law.compensated else source.compensator(point)
    miss = miss.nan_to_num(0.0, 0.0, 0.0)
    speed = miss.mean(0).abs() + miss.std(0).nan_to_num(0.0) / len(miss) ** 0.5
    # Moving X by a share of its spread moves a mean by at most about that share of Y's.
    shares = speed * evidence.model.equation.grid.horizon / evidence.state_scale.cpu()
    return Finding(part="truncation", error=evidence.value_spread * min(float(shares.norm()), 1.0))


def room_for_marks(evidence: Evidence) -> Finding:
    paths = evidence.paths
    for source, jumps in zip(paths.equation.sources, paths.noise.jumps, strict=True):
        slots = source.law.slots(paths.equation.dt)
        if not source.law.state_dependent or slots == 1:
            continue
        expected = jumps.expected[evidence.inside].cpu().numpy()
        if special.pdtrc(slots, expected).mean() > _OVERFULL:
            warning = (
                f"the intensity reaches {expected.max():.3g} jumps in a step, with room for {slots} marks: "
                "raise marks_per_step, or take more time_steps"
            )
            return Finding([warning], cure=evidence.halved)
    return Finding()


def uncounted_jump_term(evidence: Evidence) -> Finding:
    """Its size is how far the driver moves Y, if G adds up to one spread of Y over the horizon."""
    equation, point = evidence.probe.equation, evidence.probe.point
    counted = all(source.law.counted for source in equation.sources)
    if counted or not evidence.model.structure.dependence.driver_uses_jump_term:
        return Finding()
    scale = float(evidence.value_spread.mean())
    moved = point._replace(jump_term=equation.zero_jump_term(point.x) + scale / equation.maturity)
    share = float((equation.driver(moved) - equation.driver(point)).abs().mean()) * equation.maturity / scale
    return Finding(part="training", error=_UNCOUNTED_DOUBT * evidence.value_spread * min(1.0, share))
