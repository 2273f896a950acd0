import math

import numpy as np
import pytest
import torch
from helpers import assert_mean, in_float64
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions as td

import fbsde_lightning as fl
from fbsde_lightning.noise.source import Source, brownian_increments
from fbsde_lightning.simulation.noise_batch import draw_noise
from fbsde_lightning.simulation.rollout import roll_forward

CPU = torch.device("cpu")
both_ways = pytest.mark.parametrize("stratified", [False, True])


def source(stratified=False, seed=1):
    return Source(seed, CPU, torch.float64, stratified)


@both_ways
def test_brownian_increments_are_independent_normals(stratified):
    increments = brownian_increments(source(stratified), 6, 20000, 2, 0.25).transpose(0, 1).flatten(1)
    assert stats.kstest(increments[:, 3], "norm", (0, 0.5)).pvalue > 1e-3
    assert torch.allclose(increments.T.cov(), 0.25 * torch.eye(12).double(), atol=0.012)


def test_stratifying_shrinks_the_noise_of_a_batch_mean_and_keeps_it_unbiased():
    problem = in_float64(fl.Merton(time_steps=5))

    def price(key, stratified):
        x, *_ = roll_forward(problem, draw_noise(problem, 256, key, stratified=stratified))
        return problem.terminal(x[-1]).mean() * math.exp(-0.1)

    plain, even = (torch.stack([price(key, stratified) for key in range(200)]) for stratified in (False, True))
    assert even.std() < plain.std() / 2
    assert_mean(even, 0.27145693)


@both_ways
@pytest.mark.parametrize("intensity", [0.3, 40.0])
def test_counts_are_poisson_and_independent_between_steps(stratified, intensity):
    jumps = fl.CompoundPoisson(intensity, td.Normal(0.1, 0.2)).sample(source(stratified), 4, 20000, 0.25)
    counts, mean = jumps.count[..., 0], intensity / 4
    for value in {0, 1, int(mean)}:
        assert_mean((value == counts.T).double(), stats.poisson.pmf(value, mean), 5 + 40 * (value < mean / 2))
    assert torch.allclose(counts.cov(), mean * torch.eye(4).double(), atol=0.1 * mean)
    assert torch.equal(jumps.weights.sum(2), counts)
    assert torch.allclose((jumps.marks * jumps.weights[..., None]).sum(2), jumps.total)
    assert_mean(jumps.total.flatten() ** 2, mean * 0.05 + (mean * 0.1) ** 2)


@pytest.mark.parametrize(
    "law",
    [
        td.Normal(0.2, 0.5),
        td.Exponential(3.0),
        td.Gamma(0.6, 2.0),
        td.Beta(2.0, 3.0),
        td.StudentT(9.0, 0.3),
        td.Poisson(2.5),
        td.Bernoulli(0.3),
        td.MixtureSameFamily(td.Categorical(torch.tensor([0.3, 0.7])), td.Normal(torch.tensor([-2.0, 1]), 0.1)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_marks_follow_any_distribution_and_the_quadrature_has_its_moments(law):
    jumps = fl.CompoundPoisson(2.0, law)
    drawn = jumps.sample(source(), 2, 10000, 0.5)
    marks = drawn.marks[drawn.weights > 0][:, 0]
    assert stats.ks_2samp(marks, law.sample((20000,))).pvalue > 1e-4
    nodes, weights = jumps.quadrature(0.5)
    assert weights @ nodes[:, 0] == pytest.approx(2 * float(law.mean), abs=1e-3)
    assert weights @ nodes[:, 0] ** 2 == pytest.approx(2 * float(law.variance + law.mean**2), rel=3e-3)


def test_vector_marks_keep_their_covariance():
    covariance = torch.tensor([[1.0, 0.6], [0.6, 2.0]])
    jumps = fl.CompoundPoisson(1.0, td.MultivariateNormal(torch.zeros(2), covariance))
    assert torch.allclose(jumps.sample(source(), 1, 40000, 1.0).total[0].T.cov().float(), covariance, atol=0.1)
    nodes, weights = jumps.quadrature(1.0)
    assert torch.allclose((nodes.T * weights @ nodes).float(), covariance, atol=0.01)


@both_ways
def test_variance_gamma_has_its_characteristic_function(stratified):
    total = fl.VarianceGammaJumps(0.2, -0.1, 0.3).sample(source(stratified), 5, 40000, 0.1).total[..., 0]
    for time, increment in ((0.1, total[2]), (0.5, total.sum(0))):
        for u in (2.0, 9.0):
            exact = (1 + 0.03j * u + 0.006 * u**2) ** (-time / 0.3)
            assert_mean(torch.cos(u * increment), exact.real)
            assert_mean(torch.sin(u * increment), exact.imag)


@pytest.mark.parametrize("power", [0.5, 1.9])
def test_truncation_keeps_the_variance_of_a_users_density(power):
    jumps = fl.TruncatedLevy(lambda e: 0.1 * torch.exp(-4 * e.abs()) / e.abs() ** (1 + power), threshold=0.1)
    small = 0.2 * integrate.quad(lambda e: np.exp(-4 * e), 0, 0.1, weight="alg", wvar=(1 - power, 0))[0]
    assert jumps.small_jump_variance == pytest.approx(small, rel=1e-4)
    total = jumps.sample(source(), 2, 40000, 0.5).total.sum(0)
    assert_mean(total**2, 0.2 * math.gamma(2 - power) * 4 ** (power - 2))


def test_cox_counts_follow_the_state():
    class Ramp(fl.Problem):
        def drift(self, t, x, y):
            return torch.ones_like(x)

        def jump(self, t, x, mark):
            return 0 * x

        def intensity(self, t, x):
            return 8 * x

    problem = in_float64(Ramp(initial_state=1.0, time_steps=2, jumps=fl.Cox(td.Exponential(1.0), marks_per_step=4)))
    noise = roll_forward(problem, draw_noise(problem, 20000, 0)).noise
    for field in (noise.jumps[0].count, noise.jumps[0].total):
        assert_mean(field[..., 0].T, torch.tensor([4.0, 6.0]))


@pytest.mark.parametrize(
    "problem",
    [
        fl.BlackScholes(time_steps=4, dividend=0.03),
        fl.Merton(time_steps=4, jump_mean=-0.2, jump_intensity=12),
        fl.Merton(time_steps=4, dim=3, correlation=0.5, common_jump_intensity=1, payoff=fl.MaxCall()),
        fl.VarianceGamma(time_steps=4),
        fl.Kou(time_steps=4, up_decay=8, jump_intensity=3),
        fl.CGMY(time_steps=4),
        fl.Bates(time_steps=8, rate=0.05),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_the_discounted_price_is_a_martingale(problem):
    equation = in_float64(problem)
    x, *_ = roll_forward(equation, draw_noise(equation, 60000, 3, stratified=False))
    assert_mean(x[-1, :, :1] * math.exp(problem.dividend - problem.rate), problem.spot)


@given(st.integers(0, 2**32 - 1), st.integers(0, 7), st.integers(0, 10**6))
def test_noise_is_replayable_from_seed_rank_and_step(seed, rank, step):
    def draw(*keys):
        noise = draw_noise(REPLAYED, 4, *keys)
        return torch.cat([noise.brownian.flatten(), noise.jumps[0].total.flatten(), noise.initial.flatten()])

    state, first = torch.get_rng_state(), draw(seed, rank, step)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, draw(seed, rank, step))
    for other in ((seed ^ 1, rank, step), (seed, rank + 1, step), (seed, rank, step + 1)):
        assert not torch.equal(first, draw(*other))


REPLAYED = in_float64(fl.Merton(time_steps=3, spot_range=[0.5, 2]))
