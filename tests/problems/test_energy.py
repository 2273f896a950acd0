"""A battery and swing rights on given prices."""

from pathlib import Path

import numpy as np
import pytest
import torch
from battery_values import by_backward_induction, by_linear_programme, made_up_prices
from helpers import LAST, assert_mean, covers, result, rows
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.core.parts import arguments

QUIET = {"volatility": 0, "spike_intensity": 0}
DAY = made_up_prices(1)


def to_tolerance(problem, tolerance, **options):
    return fl.solve(problem, tolerance=tolerance, **options, enable_progress_bar=False, logger=False).result


@given(
    prices=st.lists(st.integers(-100, 200), min_size=6, max_size=12),
    minutes=st.sampled_from([30, 60]),
    power=st.sampled_from([0.7, 1.0, 5.0]),
    shares=st.tuples(st.floats(0, 1), st.none() | st.floats(0, 1)),
    efficiency=st.sampled_from([0.8, 1.0]),
    cycle_cost=st.sampled_from([0.0, 12.0]),
)
def test_the_levels_of_charge_lose_nothing(prices, minutes, power, shares, efficiency, cycle_cost):
    first, final = (share and round(2 * share, 3) for share in shares)
    size = {"power": power, "energy": 2.0, "initial_charge": first, "final_charge": final}
    size |= {"efficiency": efficiency, "cycle_cost": cycle_cost}
    battery = fl.Battery(prices=prices, price_minutes=minutes, price_unit="per_MWh", **size, **QUIET)
    assert battery.best_fixed_schedule() == pytest.approx(
        by_linear_programme(prices, hours=minutes / 60, **size), abs=1e-3
    )


def test_perfect_foresight_is_shown_in_the_users_terms(cli):
    size = {"power": 2, "energy": 5, "initial_charge": 1, "final_charge": 2, "cycle_cost": 5}
    Path("prices.csv").write_text("hour,EUR/MWh\n" + "\n".join(f"{hour},{price}" for hour, price in enumerate(DAY)))
    options = [word for name, value in (size | QUIET).items() for word in (f"--model.problem.{name}", value)]
    options += ["--trainer.max_steps", 5]
    shown = cli(
        "fit", "--model.problem", "Battery", "--model.problem.prices", "prices.csv", *options, "--tolerance", 1e-3
    )
    truth = by_linear_programme(DAY, **size)
    assert result()["converged"] and result()["estimate"]["corrected_y0"][0] == pytest.approx(truth, rel=1e-3)
    assert f"Best fixed schedule  {truth:.6g}" in shown.out
    Path("prices.csv").unlink()
    assert "trades.png" in cli("report", "--ckpt_path", LAST, "--out", "out").out
    _, prices, bought, sold, charge = np.array([list(map(float, row.values())) for row in rows("out/trades.csv")]).T
    assert prices @ (0.9 * sold - bought) - 5 * sold.sum() == pytest.approx(truth, rel=1e-3) and charge[-1] == 2


@pytest.mark.slow
def test_with_noise_it_meets_backward_induction():
    prices, noise = DAY[:12], {"volatility": 0.25, "spike_intensity": 0.2, "spike_mean": 0.6, "energy": 2}
    found, truth = to_tolerance(fl.Battery(prices=prices, **noise), 0.01), by_backward_induction(prices, **noise)
    assert found["converged"] and covers({"interval": found["estimate"]["interval"][:1]}, [truth], within=0.01)
    for idle in ({"spike_intensity": 0}, {"volatility": 1e-3}):
        assert by_backward_induction(prices, **noise | idle) < 0.9 * truth
    assert found["fixed_schedule_value"] < 0.95 * truth


def test_a_reading_that_may_surprise_is_told_or_refused(caplog):
    fl.Swing(prices=list(range(50, 80)))
    fl.Battery(prices=DAY, power=10, capacity=20)
    assert "set price_minutes" in caplog.text and "holds 200 MWh" in caplog.text
    Path("months.csv").write_text("date,EUR/MWh\n" + "".join(f"01/{month:02}/2025,50\n" for month in range(1, 13)))
    with pytest.raises(fl.InputError, match="days or months apart"):
        fl.Swing(prices="months.csv")


def test_stored_prices_do_not_take_other_days_in_silence():
    stored = arguments(fl.Battery(prices=DAY, days=2))
    assert fl.Battery(**stored).maturity == 48
    with pytest.raises(fl.InputError, match="give the list or the file again"):
        fl.Battery(**stored | {"days": 3})


def test_swing_rights_take_the_best_of_the_same_prices():
    found = to_tolerance(fl.Swing(rights=3, strike=20, side="put", prices=DAY, **QUIET), 1e-3, max_steps=5)
    assert found["estimate"]["corrected_y0"][0] == pytest.approx(np.sort(20 - DAY)[-3:].sum(), rel=1e-4)


@pytest.mark.parametrize("prices", [None, DAY[:6]])
def test_the_fixed_schedule_plans_on_the_mean_of_the_price(prices):
    battery, random = fl.Battery(prices=prices, start=0.3, spike_intensity=0.5), np.random.default_rng(0)
    ordinary = random.normal(0.3 * np.exp(-0.2 * 3), 0.1 * (-np.expm1(-0.4 * 3) / 0.4) ** 0.5, 10**5)
    sizes = random.exponential(0.25, (10**5, 12)) * np.exp(-random.uniform(0, 3, (10**5, 12)))
    spikes = (sizes * (np.arange(12) < random.poisson(0.5 * 3, (10**5, 1)))).sum(1)
    x = torch.from_numpy(np.stack([ordinary, spikes], 1))
    t = torch.full_like(x[:, :1], 3.0)
    assert_mean(battery.price(t, x) - battery.expected_price(t))


def history(days, seed, reversion=0.15, volatility=6.0, spike_intensity=0.02, spike_mean=120.0, spike_reversion=0.8):
    random, (ordinary, spikes), noise = np.random.default_rng(seed), (0.0, 0.0), []
    for _ in range(24 * days):
        kept = np.exp(-reversion)
        ordinary = kept * ordinary + volatility * ((1 - kept**2) / (2 * reversion)) ** 0.5 * random.normal()
        count = random.poisson(spike_intensity)
        new = random.exponential(spike_mean, count) @ np.exp(-spike_reversion * random.uniform(size=count))
        spikes = np.exp(-spike_reversion) * spikes + new
        noise.append(ordinary + spikes)
    return np.tile(DAY, days) + noise


@pytest.mark.parametrize("currency", [1, 100])
def test_calibration_gives_back_the_shape_and_the_noise(currency, caplog):
    battery, size = fl.Battery(prices=currency * history(365, 0), calibrate=True, days=2), np.abs(DAY).mean()
    assert battery.usual_price(torch.arange(48.0)) / currency == pytest.approx(np.tile(DAY, 2), abs=4)
    assert (battery.reversion, size * battery.volatility) == pytest.approx((0.15, 6.0), rel=0.15)
    # The smallest spikes pass for ordinary moves, so there seem to be fewer and larger ones.
    assert battery.spike_intensity * battery.spike_mean * size == pytest.approx(0.02 * 120, rel=0.2)
    assert battery.spike_reversion == pytest.approx(0.8, rel=0.15)
    assert "From 365 days: reversion 0.1" in caplog.text
    calm = fl.Swing(prices=history(60, 1, spike_intensity=0), calibrate=True, volatility=2.0)
    assert (calm.spike_intensity, calm.volatility) == (0, 2) and calm.reversion == pytest.approx(0.15 * 8760, rel=0.3)


class Calibrated(fl.Battery):
    def __init__(self, prices, reversion=10.0):
        super().__init__(prices=prices, calibrate=True, reversion=reversion / 24)


def test_what_is_stored_builds_the_same_battery():
    for battery in (Calibrated(history(10, 0)), fl.Battery(prices=history(10, 0), calibrate=True, days=2)):
        again = type(battery)(**arguments(battery))
        assert (again.volatility, again.reversion) == (battery.volatility, battery.reversion)
        assert again.best_fixed_schedule() == battery.best_fixed_schedule()


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (fl.Swing, {"spike_mean": 0.5}, "no finite variance"),
        (fl.Swing, {"prices": DAY, "maturity": 2.0}, "leave out maturity"),
        (fl.Battery, {"prices": 50}, "must be a list of numbers"),
        (fl.Battery, {"prices": []}, "0 prices"),
        (fl.Battery, {"prices": np.tile(DAY, 365)}, "price_date and days"),
        (fl.Battery, {"prices": np.tile(DAY, 3), "calibrate": True}, "7 days"),
        (fl.Battery, {"calibrate": True}, "none are given"),
        (fl.Battery, {"energy": 2, "capacity": 3}, "give one"),
        (fl.Battery, {"energy": 100}, "over 64 levels"),
        (fl.Battery, {"initial_charge": 5}, "in MWh, must be at most 4"),
        (fl.Battery, {"prices": [1, 50], "final_charge": 3}, "out of reach"),
        (fl.Battery, {"power": 1, "trading_dates": [1, 2, 5]}, "equally far apart"),
    ],
)
def test_a_mistake_is_named(cls, options, message):
    with pytest.raises(fl.InputError, match=message):
        cls(**options)
