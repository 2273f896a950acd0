"""Other tools on the equations of `against_time.py`. Each function yields (seconds, value) for more and more work.

They need the extra `benchmark`. deep-fbsde-nn asks for Python 3.12.
"""

import contextlib
import io
import time

import numpy as np
import torch


def plain_monte_carlo():
    """The Merton call by exact draws of the final price, with no time steps and no control variate."""
    generator, started, total, count = np.random.default_rng(1), time.perf_counter(), 0.0, 0
    for goal in (10**5, 10**6, 10**7, 10**8):
        while count < goal:
            variance = 0.3**2 + 0.2**2 * generator.poisson(3, 10**5)
            drift = 0.1 - 0.3**2 / 2 - 3 * np.expm1(0.2**2 / 2)
            prices = np.exp(drift + np.sqrt(variance) * generator.standard_normal(10**5))
            total, count = total + np.exp(-0.1) * (prices - 0.9).clip(min=0).sum(), count + 10**5
        yield time.perf_counter() - started, total / count


def deep_fbsde_nn():
    """HJB in 100 dimensions, with the settings of that package's own benchmark."""
    from deep_fbsde_nn import equations, solvers

    torch.manual_seed(1)
    started, done = time.perf_counter(), 0
    settings = solvers.SolverConfig(batch_size=256, num_timesteps=20, learning_rate=5e-4, use_mlmc=False)
    solver = solvers.StepwiseSolver(equations.HJBEquation(dimension=100), settings, device="cpu", hidden_dim=110)
    for goal in (125, 250, 500, 1000):
        with contextlib.redirect_stdout(io.StringIO()):
            solver.train(n_iter=goal - done)
        done = goal
        yield time.perf_counter() - started, solver.predict().item()


def quantlib(dim=5):
    """The Bermudan max-call by Longstaff and Schwartz's regression on polynomials of degree 3: a lower bound."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2021)
    days = ql.Actual365Fixed()
    dividend, rate = (ql.YieldTermStructureHandle(ql.FlatForward(today, value, days)) for value in (0.1, 0.05))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    asset = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, volatility)
    market = ql.StochasticProcessArray([asset] * dim, np.eye(dim).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    for paths in (20_000, 80_000, 320_000):
        option, started = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365)), time.perf_counter()
        sizes = {"timeSteps": 9, "requiredSamples": paths, "nCalibrationSamples": paths // 4, "polynomOrder": 3}
        option.setPricingEngine(ql.MCAmericanBasketEngine(market, "pseudorandom", seed=1, **sizes))
        value = option.NPV()
        yield time.perf_counter() - started, value


def mean_field_tools():
    """Price impact on one asset without jumps, which it lacks, by Picard iterations that are damped by half."""
    from mean_field_tools import deep_bsde as tools

    started, found = time.perf_counter(), []
    paths = tools.Filtration(1, torch.linspace(0, 1, 51), 4096, seed=1)
    forward = tools.NumericalForwardSDE(
        paths, 1.0, lambda now: -1.5 * now.backward_process, lambda now: 0.7 + 0 * now.time_process
    )
    backward = tools.BackwardSDE(
        lambda now: 0.3 * now.forward_process[:, -1], paths, ["time_process", "forward_process"],
        lambda now: 2 * now.forward_process + 3 * now.backward_process.mean(0),
    )  # fmt: skip
    backward.initialize_approximator({"warm_start": True})
    training = {"batch_size": 128, "number_of_iterations": 100, "number_of_batches": 100}

    def look():
        found.append((time.perf_counter() - started, backward.generate_backward_process()[0, 0].item()))

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        tools.ForwardBackwardSDE(paths, forward, backward, damping=lambda _: 0.5).backward_solve(
            24, approximator_args={"training_strategy_args": training}, end_of_iteration_callback=look
        )
    yield from (found[count - 1] for count in (3, 6, 12, 24))
