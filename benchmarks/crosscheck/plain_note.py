"""A step-down note with memory coupons on three assets, by plain Monte Carlo on Sobol points."""

import numpy as np
from scipy.stats import norm, qmc

MARKET = {"volatility": [0.2, 0.25, 0.3], "correlation": 0.5, "rate": 0.03, "dividend": 0.01}
TERMS = {"coupon": 4.0, "coupon_level": 0.7, "memory": True, "knock_in_level": 0.6}
HALF_YEARS = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]
# The arguments of `Autocallable`.
NEW = MARKET | TERMS | {"maturity": 3.0, "coupon_dates": HALF_YEARS, "knock_in_dates": HALF_YEARS}
NEW |= {"autocall_level": [1.0, 1.0, 0.95, 0.9, 0.85, 0.8], "first_call": 1.0}
LIVE = MARKET | TERMS | {"maturity": 1.25, "coupon_dates": [0.25, 0.75, 1.25], "autocall_level": [0.9, 0.85, 0.8]}
LIVE |= {"spot": [0.9, 0.68, 1.05], "knocked_in": True, "amount_owed": 8.0}


def value_and_theta(note, paths=2**18, seed=0):
    """Theta comes from the derivative of the first period's density in its length."""
    times, rate, volatility = np.array(note["coupon_dates"]), note["rate"], np.array(note["volatility"])
    normal = norm.ppf(qmc.Sobol(3 * len(times), seed=seed).random(paths)).reshape(paths, -1, 3)
    root = volatility[:, None] * np.linalg.cholesky(note["correlation"] + (1 - note["correlation"]) * np.eye(3))
    trend, waits = rate - note["dividend"] - volatility**2 / 2, np.diff(times, prepend=0)[:, None]
    worst = (note.get("spot", 1.0) * np.exp((trend * waits + np.sqrt(waits) * normal @ root.T).cumsum(1))).min(2)

    owed, paid = np.full(paths, note.get("amount_owed", 0.0)), np.zeros(paths)
    alive, knocked_in = np.ones(paths, bool), np.full(paths, note.get("knocked_in", False))
    for time, level, lowest in zip(times, note["autocall_level"], worst.T, strict=True):
        knocked_in |= lowest <= note["knock_in_level"]
        due, earned = owed + note["coupon"], lowest >= note["coupon_level"]
        ends = (lowest >= level) & (time >= note.get("first_call", 0))
        paid += np.exp(-rate * time) * alive * (due * earned + 100 * ends)
        owed, alive = due * ~earned * note["memory"], alive & ~ends
    paid += np.exp(-rate * times[-1]) * alive * 100 * np.where(knocked_in, worst[:, -1].clip(max=1), 1)

    first, wait = normal[:, 0], times[0]
    score = ((first**2).sum(1) - 3) / (2 * wait) + first @ np.linalg.solve(root, trend) / wait**0.5
    return paid.mean(), rate * paid.mean() - ((paid - paid.mean()) * score).mean()
