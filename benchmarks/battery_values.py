"""A battery's true value on given prices, by methods that share no code with the package."""

import numpy as np
from scipy import optimize, sparse, stats


def made_up_prices(days, seed=0):
    """For each hour: peaks in the morning and the evening, and sunny noons of which many are negative."""
    random, hours = np.random.default_rng(seed), np.arange(24)

    def bump(hour, width):
        return np.exp(-(((hours - hour) / width) ** 2) / 2)

    sun = np.r_[1.0, random.uniform(0.2, 1.2, days - 1)][:, None]
    shape = 70 + 35 * bump(8, 1.5) + 80 * bump(19, 2) - 95 * sun * bump(13, 2.2)
    return (shape * random.uniform(0.8, 1.2, (days, 1)) + 5 * random.normal(size=(days, 24))).ravel().round(2)


def by_linear_programme(
    prices, power=1.0, energy=4.0, efficiency=0.9, initial_charge=0.0, final_charge=None, cycle_cost=0.0, hours=1.0
):
    """Purchases, sales, and a switch for each negative price, at which it would pay to do both at once."""
    prices = np.asarray(prices, float)
    count, move = len(prices), power * hours
    sums, one = sparse.csr_array(np.tri(count)), sparse.eye_array(count)
    low, high = np.full(count, -initial_charge, float), np.full(count, energy - initial_charge, float)
    if final_charge is not None:
        low[-1] = high[-1] = final_charge - initial_charge
    constraints = [
        optimize.LinearConstraint(sparse.hstack([sums, -sums, 0 * one]), low, high),
        optimize.LinearConstraint(sparse.hstack([one, 0 * one, -move * one]), ub=0),
        optimize.LinearConstraint(sparse.hstack([0 * one, one, move * one]), ub=move),
    ]
    found = optimize.milp(
        np.r_[prices, cycle_cost - efficiency * prices, np.zeros(count)],
        constraints=constraints,
        integrality=np.r_[np.zeros(2 * count), prices < 0],
        bounds=optimize.Bounds(0, np.r_[np.full(2 * count, move), np.ones(count)]),
        options={"mip_rel_gap": 1e-9},
    )
    return -found.fun


def by_backward_induction(
    prices, power=1.0, energy=4.0, efficiency=0.9, initial_charge=0.0, final_charge=None, cycle_cost=0.0, reversion=0.2,
    volatility=0.1, spike_intensity=0.04, spike_mean=0.25, spike_reversion=1.0, unit=1.0, fineness=1,
):  # fmt: skip
    """For hourly prices, on grids in the ordinary noise, in the spikes, and in the charge, whose step is `unit` MWh."""
    deviation = volatility / (2 * reversion) ** 0.5
    x = np.linspace(-6, 6, 120 * fineness + 1) * deviation
    spikes = 14 * spike_mean * np.linspace(0, 1, 60 * fineness + 1) ** 2 if spike_intensity else np.zeros(1)
    kept = np.exp(-reversion)
    of_x = stats.norm.pdf(x, kept * x[:, None], deviation * (1 - kept**2) ** 0.5)
    of_x /= of_x.sum(1, keepdims=True)
    of_spikes = _spike_transitions(spikes, spike_intensity, spike_mean, spike_reversion)
    charges = np.arange(round(energy / unit) + 1) * unit
    # A penalty stands in for the final charge.
    value = np.zeros((len(charges), len(x), len(spikes)))
    value -= 0 if final_charge is None else 1e6 * np.abs(charges - final_charge)[:, None, None]
    for curve in prices[::-1]:
        price = curve + np.abs(prices).mean() * (x[:, None] + spikes)
        ahead = of_x @ value @ of_spikes.T
        for level, changes in enumerate(charges - charges[:, None]):
            gains = [
                ahead[other] - price * max(change, 0) + (efficiency * price - cycle_cost) * max(-change, 0)
                for other, change in enumerate(changes)
                if abs(change) <= power * (1 + 1e-9)
            ]
            value[level] = np.max(gains, 0)
    return value[round(initial_charge / unit), len(x) // 2, 0]


def _spike_transitions(grid, intensity, mean, reversion, parts=32, sizes=400):
    """Over an hour. Its spikes are summed over short parts of it, and each landing is shared between two points."""

    def shared(landings):
        return np.stack([np.interp(landings, grid, one) for one in np.eye(len(grid))], -1)

    if len(grid) == 1:
        return np.ones((1, 1))
    edges = -mean * np.log1p(-np.arange(sizes) / sizes)
    tails = (edges + mean) * np.exp(-edges / mean)
    equally_likely = sizes * (tails - np.r_[tails[1:], 0])
    matrix = shared(grid * np.exp(-reversion))
    for part in range(parts):
        jumped = shared(grid[:, None] + equally_likely * np.exp(-reversion * (part + 0.5) / parts)).mean(1)
        matrix = matrix @ (np.eye(len(grid)) + intensity / parts * (jumped - np.eye(len(grid))))
    return matrix
