"""Fits the default compensator and the default step to a problem, on a sample of the states that it visits.

The sample chooses among schemes for one and the same equation. What must hold at every state is traced.
"""

import copy
import inspect
from collections.abc import Callable
from itertools import takewhile

import torch
from scipy import linalg
from torch import Tensor

from ...core.deterministic import median, running_sums
from ...core.parts import placed
from ...core.statistics import spread
from ..checks.forms import form_of, functions_of_the_mark
from ..checks.tracing import Form
from ..coefficients import Point, call, overrides
from ..equation import CPU
from ..problem import Problem
from .euler import FittedStep, flow
from .jump_source import JumpSource, Rule, Rules, sources_of

# A rule is fitted if it misses an integral by more than this share of the integrand's mean size.
_SMOOTH = 2e-4
# They put a node in about every percent of the marks' law, and so near any step in the integrand.
_EXTRA_NODES = 96
_NUMBERS = 2**21
# A component is stiff if one step undoes more than this share of a displacement. Euler's variance is then 5% off.
_STIFF = 0.1
# Euler's step loses (∂compensator/∂x)² dt T / 2 of the mean that the jumps in turn put back.
_LOST_MEAN = 0.0025
# Each costs one more call of the drift on every step.
_MOST_VARYING = 8
_LATTICE_VALUES = 16
# As shares of the jumps' activity: how far rounding and a thinned rule may move a compensator, and how far it is off
# if the jump steps at a mark, which then falls between two atoms of the marks' law.
_ROUNDING, _BETWEEN_ATOMS = 4e-6, 2e-3


class StepFitter:
    """Call it with a problem and a step's length. The choice of scheme is made once, so all grids share it."""

    def __init__(self, problem: Problem, sample: Point) -> None:
        self._sample = sample.rows(sample.x.isfinite().all(1) & sample.value.isfinite().all(1))
        self._fitted: dict[float, FittedStep] = {}
        self._scheme = FittedStep()
        if uses_default_step(problem) and len(self._sample.x) > 1:
            probe = placed(problem, CPU, torch.float32)
            probe.fitted_step = self(problem, problem.dt)
            self._scheme = self._choose_scheme(probe)

    def __call__(self, problem: Problem, dt: float) -> FittedStep:
        key = 0.0 if all(source.law.counted for source in sources_of(problem)) else dt
        if key not in self._fitted:
            probe = placed(problem, CPU, torch.float32)
            probe.dt, sources = dt, sources_of(probe)
            reads = Form.joined(_form_of_jump(source, self._sample.rows(slice(4))) for source in sources).reads
            additive = "x" not in reads and not overrides(problem, "after_jumps")
            self._fitted[key] = FittedStep(tuple(map(self._fit_rules, sources)), additive=additive)
        return self._scheme._replace(rules=self._fitted[key].rules, additive=self._fitted[key].additive)

    def for_another_problem(self) -> "StepFitter":
        """The same scheme, so that close problems share their noise, but with quadratures of their own."""
        other = copy.copy(self)
        other.forget_rules()
        return other

    def forget_rules(self) -> None:
        self._fitted = {}

    def _fit_rules(self, source: JumpSource) -> Rules:
        problem, sample = source.problem, self._sample
        moves = terms = Rule(*source.law.quadrature(problem.dt))
        if len(moves.nodes) == 1 or not len(sample.x):
            return Rules(moves, terms)

        def jump(nodes: Tensor, rows: int) -> Tensor:
            return source.at_nodes(sample.rows(slice(rows)), nodes).flatten(1).double().nan_to_num(0.0, 0.0, 0.0)

        def weighed(nodes: Tensor, rows: int) -> Tensor:
            values = jump(nodes, rows)
            return torch.cat([values, torch.ones_like(values[:, :1])], 1) * source.weight(nodes)

        if (few := source.law.smooth_quadrature()) and not overrides(problem, "jump_integrand"):
            smooth = Rule(*few)
            terms = smooth if _fitted(smooth, source, weighed) is smooth else terms
        if overrides(problem, "jump_weight"):
            terms = _fitted(terms, source, weighed)
        if overrides(problem, "jump_compensator"):
            return Rules(moves, terms)

        def basis(nodes: Tensor, rows: int) -> Tensor:
            found = functions_of_the_mark(problem, sample, nodes, source.label)
            assert found is not None
            return found.double().nan_to_num(0.0, 0.0, 0.0)

        if functions_of_the_mark(problem, sample, moves.nodes, source.label) is None:
            return Rules(_fitted(moves, source, jump), terms)
        # A rule that is right for these functions is right at every state, and may then be made shorter.
        moves = _fitted(moves, source, basis)
        moves = _thinned(moves, basis(moves.nodes, 1))
        return Rules(moves, terms)

    def _choose_scheme(self, problem: Problem) -> FittedStep:
        rows = slice(max(16, min(512, _NUMBERS // problem.dim**2)))
        point = self._sample.rows(rows)
        widths = 1e-2 * spread(self._sample.x) + 1e-4 * self._sample.x.abs().mean(0)
        resolution = _resolution(problem, point.rows(slice(32)))
        problem.fitted_step = problem.fitted_step._replace(resolution=resolution)
        rates, of_jumps = _own_slopes(problem, point, widths)
        # A quantile, since a difference across a jump in the drift says nothing of its stiffness.
        low, middle, high = rates.quantile(rates.new_tensor([0.05, 0.5, 0.95]), 0)
        lost = median(of_jumps).square() * problem.dt * problem.maturity / 2
        fast = (low * problem.dt < -_STIFF) | ((lost > _LOST_MEAN) & (middle.abs() * problem.dt > 1e-4))
        if fast.any():
            # A drift that is divided by dt, or that acts on one date, was written for Euler's step. It is no stiffness.
            shorter = copy.copy(problem)
            shorter.dt = problem.dt / 2
            beside, _ = _own_slopes(shorter, point._replace(t=point.t + problem.dt / 64), widths)
            fast &= ~((rates * problem.dt < -_STIFF) & ((beside - rates).abs() > rates.abs() / 2)).any(0)
        fast |= problem.always_exponential
        varying = (fast & (high - low > 0.01 * middle.abs())).nonzero()[:, 0].tolist()
        return FittedStep(
            rates=middle * fast if fast.any() else None,
            varying=tuple((index, float(widths[index])) for index in varying) if len(varying) <= _MOST_VARYING else (),
            resolution=resolution,
            noise_rates=_noise_rates(problem, point, middle * fast, widths) if fast.any() else None,
        )


def _noise_rates(problem: Problem, point: Point, rates: Tensor, widths: Tensor) -> Tensor | None:
    """Each is a mean over the components, weighed by how far that Brownian motion moves them."""
    if not problem.brownian_dim:
        return None
    if (diffusion := call(problem, "diffusion", point)).ndim == 3:
        shares = (diffusion / widths[:, None]).nan_to_num(0.0, 0.0, 0.0).square().mean(0)
        rates = (rates @ shares / shares.sum(0)).nan_to_num(0.0, 0.0, 0.0)
    return rates if rates.any() else None


def _form_of_jump(source: JumpSource, point: Point) -> Form:
    marks = source.rules.terms.nodes[:1].expand(len(point.x), -1)
    return form_of(source.problem, "jump", point.for_jumps(), mark=marks, source=source.label)


def _resolution(problem: Problem, point: Point) -> Tensor | None:
    """See `FittedStep`. It costs a further quadrature in each step, so only components that seem to need it get one."""
    sources = sources_of(problem)
    compensated = [source for source in sources if source.law.compensated]
    if not compensated or not all(source.itemised for source in sources) or not overrides(problem, "drift"):
        return None
    sizes = torch.cat([source.at_nodes(point, source.rules.terms.nodes) for source in sources]).flatten(0, 1).T
    lattice = torch.tensor([1 < len(size.unique()) + bool(size.all()) <= _LATTICE_VALUES for size in sizes])
    if not lattice.any():
        return None
    stepping = [source.law for source in compensated if "mark" in _form_of_jump(source, point).switches]
    share = max((_BETWEEN_ATOMS + 4 * law.fine_error for law in stepping), default=_ROUNDING)
    share = _ROUNDING if overrides(problem, "jump_compensator") else share
    cancels = flow(problem, point).abs() <= share * sum(source.activity(point) for source in compensated)
    still = lattice & cancels.all(0)
    return share * still if still.any() else None


def _own_slopes(problem: Problem, point: Point, widths: Tensor) -> tuple[Tensor, Tensor]:
    """(n, d) each: the slope of each component's flow in that component, and the compensator's part in it."""
    x, speed, drift = point.x, flow(problem, point), call(problem, "drift", point)
    rates, of_jumps = torch.zeros_like(x), torch.zeros_like(x)
    for index in range(problem.dim if problem.jumps is not None or overrides(problem, "drift") else 0):
        moved = x.clone()
        moved[:, index] += widths[index]
        rates[:, index] = (flow(problem, point.at(moved)) - speed)[:, index] / widths[index]
        own = (call(problem, "drift", point.at(moved)) - drift)[:, index] / widths[index]
        of_jumps[:, index] = own - rates[:, index] if speed[:, index].any() else 0
    return rates.nan_to_num(0.0, 0.0, 0.0), of_jumps.nan_to_num(0.0, 0.0, 0.0)


def uses_default_step(problem: Problem) -> bool:
    """An overriding step that names `step` is taken to call the default one."""
    steps = takewhile(lambda step: step is not Problem.step, (vars(cls).get("step") for cls in type(problem).__mro__))
    return all("step" in inspect.unwrap(step).__code__.co_names for step in steps if inspect.isfunction(step))


def with_plain_quadrature(problem: Problem) -> Problem:
    """A copy with the plain quadratures, for a first look at a problem."""
    other = copy.copy(problem)
    rules = (Rule(*source.law.quadrature(problem.dt)) for source in sources_of(problem))
    other.fitted_step = FittedStep(tuple(Rules(rule, rule) for rule in rules))
    return other


def _fitted(rule: Rule, source: JumpSource, integrands: Callable[[Tensor, int], Tensor]) -> Rule:
    """The rule itself if it integrates the integrands (nodes, functions) as all the law's atoms do.

    Otherwise it gains nodes, and its weights change as little as makes it agree. For a step in the integrand at a
    fixed mark that is exact. For one that moves with the state, it is right on average over the states.
    """
    atoms, masses = source.law.fine_quadrature(source.problem.dt)
    chunk = max(1, _NUMBERS // (256 * source.problem.dim))

    def truth(rows: int) -> Tensor:
        pieces = zip(atoms.float().split(chunk), masses.split(chunk), strict=True)
        return torch.stack([weights @ integrands(nodes, rows) for nodes, weights in pieces]).sum(0)

    rows = max(4, min(256, 8 * _NUMBERS // (len(atoms) * source.problem.dim)))
    values, weights = integrands(rule.nodes, max(2, rows // 8)), rule.weights.double()
    slack = _SMOOTH * (weights @ values.abs()) + source.law.fine_error * (weights.sum() * weights @ values**2).sqrt()
    if ((weights @ values - truth(max(2, rows // 8))).abs() <= slack).all():
        return rule
    if atoms.shape[1] == 1:
        order = atoms[:, 0].argsort()
        shares = (torch.arange(_EXTRA_NODES) + 0.5) / _EXTRA_NODES * masses.sum()
        extra = atoms[order][torch.searchsorted(running_sums(masses[order]), shares.double())].float()
        even = torch.full((_EXTRA_NODES,), float(masses.sum()) / _EXTRA_NODES, dtype=torch.float64)
        rule = Rule(torch.cat([rule.nodes, extra]), torch.cat([weights, even]) / 2)
    values, weights = integrands(rule.nodes, rows), rule.weights.double()
    sizes, roots = (weights @ values.abs()).clamp(min=1e-30), weights.sqrt()
    design, miss = (values / sizes).T * roots, (truth(rows) - weights @ values) / sizes
    gram = design.T @ design
    change = torch.linalg.solve(gram + 1e-7 * gram.trace() * torch.eye(len(gram)).double(), design.T @ miss)
    return Rule(rule.nodes, (weights + change * roots).float())


def _thinned(rule: Rule, values: Tensor) -> Rule:
    """Fewer nodes that give the same integrals of these functions (nodes, functions), if there are such."""
    weights = rule.weights.double()
    sizes = weights.abs() @ values.abs()
    design = (values * weights[:, None] / sizes.clamp(min=1e-30)).T
    # The triangle has the same inner products between nodes, at a fraction of the size.
    order = linalg.qr(torch.linalg.qr(design, mode="r").R.numpy(), mode="r", pivoting=True)[1].tolist()
    for count in (1, 2, 3, 4, 8):
        if 2 * count > len(weights) or not sizes.any():
            break
        kept, integrals = order[:count], design.sum(1, keepdim=True)
        factors = torch.linalg.lstsq(design[:, kept], integrals, driver="gelsd").solution
        if (design[:, kept] @ factors - integrals).abs().max() < 2e-6 and (design[:, kept] * factors.T).abs().max() < 4:
            return Rule(rule.nodes[kept], (weights[kept] * factors[:, 0]).float())
    return rule
