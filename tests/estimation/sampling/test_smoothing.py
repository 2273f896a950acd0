"""Branching and guiding lower the noise of a step in a payoff, and move no mean."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import solve
from scipy import stats
from torch.distributions import Exponential, Normal

import fbsde_lightning as fl
from fbsde_lightning.core.ranks import ALONE
from fbsde_lightning.equation.equation import Equation
from fbsde_lightning.estimation.correction import branching, duality, guiding
from fbsde_lightning.estimation.correction.smoothing import UNSMOOTHED, Smoothing
from fbsde_lightning.estimation.sampling import workers
from fbsde_lightning.estimation.sampling.finite_difference import CENTRAL, FiniteDifference, Stencil
from fbsde_lightning.estimation.sampling.multilevel import MultilevelMean
from fbsde_lightning.estimation.sampling.running_mean import RunningMean
from fbsde_lightning.estimation.sampling.sampler import Sampler
from fbsde_lightning.estimation.tolerance.remedies import BetterHedge
from fbsde_lightning.estimation.value import ValueEstimator
from fbsde_lightning.solution.difference_step import Argument
from fbsde_lightning.solution.perturbed import entries


class Digital(fl.Problem):
    """It pays 1 if the sum of two correlated walks ends above 0.3. The driver discounts, and adds a drift of `tilt`."""

    def __init__(self, start=0.0, size=1.0, tilt=0.0, **options):
        correlation = [[1, 0.5], [0.5, 1]]
        super().__init__(initial_state=[start, 0.0], time_steps=4, correlation=correlation, **options)
        self.size, self.tilt = size, tilt

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.size)

    def jump(self, t, x, mark):
        return mark.expand_as(x)

    def intensity(self, t, x):
        return 1 + (x[:, :1] > 0).to(x.dtype)

    def driver(self, t, x, y, z, jump_term):
        return self.tilt * z[..., 0] - 0.2 * y

    def terminal(self, x):
        return (x.sum(1, keepdim=True) > 0.3).to(x.dtype)


PROBLEMS = {
    "a driver in Z": lambda: Digital(tilt=0.3),
    "jumps": lambda: Digital(jumps=fl.CompoundPoisson(2.0, Normal(0.0, 0.3))),
    "rare jumps": lambda: Digital(jumps=fl.CompoundPoisson(0.01, Normal(-2.0, 0.3))),
    "Cox jumps": lambda: Digital(jumps=fl.Cox(Normal(0.0, 0.1))),
    "an autocall": lambda: fl.Autocallable(dim=2, maturity=1, coupon_dates=3, knock_in_level=0.85, memory=True),
    "a barrier on dates": lambda: fl.BlackScholes(time_steps=4, barrier_high=1.3, barrier_dates=2),
}


def drawn(draw, batches=6):
    return torch.cat([draw(number)[0] for number in range(batches)])[..., 0]


def agree(first, second):
    change = first - second
    return abs(change.mean()) < 4 * change.std() / len(change) ** 0.5


@pytest.mark.parametrize("name", PROBLEMS)
def test_branching_keeps_the_mean_and_lowers_the_noise(name):
    model = solve(PROBLEMS[name](), "SumMultiStep2", 30).solver.fitted()
    with model.evaluating():
        sampler, ways = Sampler(model, 0), (UNSMOOTHED, Smoothing(16, 4))
        plain, branched = (drawn(lambda number, way=way: sampler.on_trained_grid(number, way)) for way in ways)
        on_grids = [drawn(lambda number, way=way: sampler.on_three_grids(number, 2, way), 2) for way in ways]
    assert agree(plain[:, 0], branched[:, 0]) and branched[:, 0].var() < 0.6 * plain[:, 0].var()
    assert agree(branched[:, -1], 0) and all(agree(*(found[:, column] for found in on_grids)) for column in range(6))


@pytest.mark.parametrize(("name", "order"), [("start", 1), ("start", 2), ("size", 1)])
def test_guided_sides_give_the_derivative_with_less_noise(name, order):
    solver, step = solve(Digital(), "SumMultiStep2", 30).solver, 0.02
    model, stencil = solver.fitted(), Stencil(CENTRAL[order], step, order)
    argument = Argument(solver, model, entries(solver.problem, name)[0], 0)

    def exact(start=0.0, size=1.0):
        return stats.norm.sf(0.3, start, size * math.sqrt(3)) / 1.05**4

    truth = sum(weight * exact(**{name: (name == "size") + node * step}) for node, weight in stencil.scaled().items())
    with model.evaluating():
        sides = FiniteDifference({node: Sampler(argument.side(stencil, node), 0) for node in stencil.nodes}, stencil)
        plain, guided, both = (
            drawn(lambda number, way=way: sides.on_trained_grid(number, way))[:, 0]
            for way in (UNSMOOTHED, Smoothing(guided=True), Smoothing(16, guided=True))
        )
    assert agree(guided, truth) and agree(both, truth) and guided.var() < 0.5 * plain.var()


@pytest.mark.parametrize("name", ["a driver in Z", "rare jumps", "an autocall"])
def test_the_deltas_share_the_draws_of_one_path(name, monkeypatch):
    solver, way, traced = solve(PROBLEMS[name](), "SumMultiStep2", 30).solver, Smoothing(16, 4, guided=True), []
    model, stencil = solver.fitted(), Stencil(CENTRAL[1], 0.02, 1)
    monkeypatch.setattr(guiding, "branched", lambda *given: traced.append(1) or branching.branched(*given))
    with model.evaluating():
        guide = Sampler(model, 0).as_guide
        for entry in entries(solver.problem, "initial_state")[:2]:
            argument = Argument(solver, model, entry, 0)
            samplers = {node: Sampler(argument.side(stencil, node), 0) for node in stencil.nodes}
            sides = FiniteDifference(samplers, stencil, guide)
            plain, guided, shared = (
                drawn(partial(sides.on_trained_grid, smoothing=own), 4)[:, 0]
                for own in (UNSMOOTHED, Smoothing(guided=True), way)
            )
            assert agree(plain, shared) and agree(guided, shared) and shared.var() < 0.7 * guided.var()
    assert len(traced) == 4


def test_a_tight_tolerance_takes_it_up_with_the_same_answer_on_any_number_of_cores(monkeypatch):
    model, found = solve(Digital(), "SumMultiStep2", 30).solver.fitted(), []
    for cores in (1, 3):
        monkeypatch.setattr(workers, "cores", lambda cores=cores: cores)
        estimator = ValueEstimator(model, 0, tolerance=3e-3)
        estimator.economise(2e-3)
        estimator.sharpen(lambda answer: answer.share("sampling") < 5e-3, 5e-3, math.inf, None)
        found.append(estimator.answer())
        assert estimator.mean.smoothing != UNSMOOTHED and len(estimator.mean.base) > 4
    assert found[0].interval.tolist() == found[1].interval.tolist()
    assert found[0].value == pytest.approx(stats.norm.sf(0.3, 0, math.sqrt(3)) * math.exp(-0.2), rel=0.01)


def test_all_grids_share_the_paths_of_a_fast_state_that_has_the_only_noise():
    model = fl.SumMultiStep2(fl.Swing(rights=1, exercise_dates=4)).fitted()
    with model.evaluating():
        grids = RunningMean(partial(Sampler(model, 0, quick=True).on_three_grids, ratio=2), 3).filled(1)
    assert grids.mean(-1, 0, 1).margin < grids.mean(1, 0, 0).margin / 1000


class Ruin(fl.Problem):
    """The chance that claims use up a reserve which grows at a steady rate."""

    def __init__(self, jumps, **options):
        super().__init__(initial_state=1.5, time_steps=8, jumps=jumps, **({"watch": "continuous"} | options))

    def drift(self, t, x, y):
        return torch.full_like(x, 0.3)

    def jump(self, t, x, mark):
        return -mark

    def intensity(self, t, x):
        return 0.5 + (x > 1).to(x.dtype)

    def domain(self, t, x):
        return x

    def exit_value(self, t, x):
        return torch.ones_like(x)

    def terminal(self, x):
        return 0 * x


CLAIMS = fl.CompoundPoisson(1.0, Exponential(1.0))
WITH_MARKS = {
    "watched all the time": lambda: Ruin(CLAIMS),
    "watched on dates": lambda: Ruin(CLAIMS, watch=4),
    "Cox claims": lambda: Ruin(fl.Cox(Exponential(1.0))),
    "two sources": lambda: Ruin([CLAIMS, fl.CompoundPoisson(0.5, Normal(0.5, 0.5))]),
}


@pytest.mark.parametrize("name", WITH_MARKS)
def test_many_marks_for_a_jump_keep_the_mean_and_lower_the_noise(name):
    model = solve(WITH_MARKS[name](), "SumMultiStep2", 60).solver.fitted()
    with model.evaluating():
        sampler = Sampler(model, 0)
        ways = UNSMOOTHED, next(way for way in sampler.smoothings if way.marks > 1)
        plain, spread = (drawn(partial(sampler.on_trained_grid, smoothing=way)) for way in ways)
        on_grids = [drawn(partial(sampler.on_three_grids, ratio=2, smoothing=way), 2) for way in ways]
    assert agree(plain[:, 0], spread[:, 0]) and spread[:, 0].var() < 0.8 * plain[:, 0].var()
    assert agree(spread[:, -1], 0) and all(agree(*(found[:, column] for found in on_grids)) for column in range(6))


def test_grids_that_agree_on_all_the_first_paths_still_have_a_margin():
    model = solve(Ruin(CLAIMS), "SumMultiStep2", 5).solver.fitted()
    with model.evaluating():
        sampler = Sampler(model, 0, quick=True)
        sampler.on_three_grids = lambda number, ratio: (torch.zeros(256, 6, 1, dtype=torch.float64), 1.0)
        _, change = MultilevelMean(sampler, True, "one", True, ALONE).terms()
    # One path in a few hundred may be ruined on one grid alone, and that moves its value by about one.
    assert change.margin > 1 / 512


class OneRarePath:
    """Batches in which smoothing cuts the usual noise, and one path of a later batch pays much."""

    equation, ordered_batches, smoothings = Equation(Digital()), 2, (Smoothing(16),)

    def __init__(self, payment):
        self.payment = payment

    def on_trained_grid(self, number, smoothing=UNSMOOTHED):
        noise = torch.randn(2048, 1, 1, generator=torch.Generator().manual_seed(number), dtype=torch.float64)
        values = 1 + noise.repeat(1, 3, 1) * (1 if smoothing == UNSMOOTHED else 0.1)
        values[0] += self.payment * (number == 9)
        return values, 2048.0


@pytest.mark.parametrize("payment", [0.0, 1e4])
def test_a_rare_path_that_has_been_met_is_not_forgotten(payment):
    mean = MultilevelMean(OneRarePath(payment), False, "one", True, ALONE)
    mean.confirm()
    mean.smooth_where_it_pays(1e-4, np.ones(1))
    assert mean.total()[0] == pytest.approx(1 + payment / mean.base.paths, abs=0.03)
    assert (mean.smoothing == UNSMOOTHED) == mean.rests_on_rare_paths() == bool(payment)
    situation = SimpleNamespace(estimator=SimpleNamespace(mean=mean))
    assert not payment or "rare paths" in BetterHedge().objection(situation, None)


class HeavyTail:
    """The first batch is quiet. A later one has a path that pays much, which only the costlier smoothing tames."""

    equation, ordered_batches, smoothings = Equation(Digital()), 2, (Smoothing(16), Smoothing(64))

    def on_trained_grid(self, number, smoothing=UNSMOOTHED):
        noise = torch.randn(2048, 1, 1, generator=torch.Generator().manual_seed(number), dtype=torch.float64)
        values = 1 + noise.repeat(1, 3, 1)
        values[0] += 500 * (number == 9 and smoothing != Smoothing(64))
        return values, 2048.0 + 10 * smoothing.at_maturity


def test_a_trial_that_a_quiet_first_batch_has_misled_is_repeated_on_the_noisiest():
    mean = MultilevelMean(HeavyTail(), False, "one", True, ALONE)
    mean.smooth_where_it_pays(1e-4, np.ones(1))
    assert mean.smoothing == UNSMOOTHED
    mean.confirm()
    mean.base.filled(10)
    drawn = set(mean.base.numbers)
    assert mean.base.noisiest_batch((1.0, 0.0, 0.0), np.ones(1)) == 9
    mean.smooth_where_it_pays(1e-4, np.ones(1))
    assert mean.smoothing == Smoothing(64) and drawn <= set(mean.base.numbers)
    settled = mean.base
    mean.smooth_where_it_pays(1e-4, np.ones(1))
    assert mean.base is settled


@pytest.mark.parametrize("steps", [4, 300])
def test_the_duals_second_hedge_takes_out_noise_and_leaves_the_mean(steps):
    increments = torch.randn(steps, 256, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    sums = 1 + increments[:4].sum(0)
    hedged = duality._hedged_anew(sums, increments)
    assert hedged.mean() == pytest.approx(1, abs=0.3) and (steps > 4 or hedged.std() < sums.std() / 4)
