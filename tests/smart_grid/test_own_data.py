"""The smart grid on a user's demand and tariff, and its results in their terms."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from helpers import LAST, miss, result, rows, solve
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl

HOURS = np.arange(48) / 2
EVENING = 0.6 + 0.6 * np.exp(-((HOURS - 19.5) ** 2) / 4)
PEAK_TARIFF = [6.16 + 60 * (16 <= hour < 20) for hour in range(24)]
FIRST = dt.datetime(2030, 7, 1)


def write(name, header, columns, minutes=30, form="%Y-%m-%d %H:%M"):
    stamps = [f"{FIRST + dt.timedelta(minutes=minutes * index):{form}}" for index in range(len(columns[0]))]
    lines = [
        ",".join([stamp, *(f"{value:.5f}" for value in row)]) for stamp, *row in zip(stamps, *columns, strict=True)
    ]
    Path(name).write_text("\n".join([header, *lines]))
    return name


def meters(days=200, count=10, reversion=8.0, own=0.5, common=0.25):
    random, deviations = np.random.default_rng(0), [np.zeros(count)]
    for _ in range(48 * days - 1):
        noise = own * random.normal(size=count) + common * random.normal()
        deviations.append(deviations[-1] * (1 - reversion / 48) + noise / 48**0.5)
    header = ",".join(["time", *(f"house {index} (kW)" for index in range(count))])
    return write("meters.csv", header, (np.tile(EVENING, days)[:, None] + deviations).T)


def test_calibration_gives_back_the_parameters_and_the_profile(caplog):
    grid = fl.SmartGrid(profile=meters(), calibrate=True)
    assert (grid.mean_reversion, grid.own_volatility, grid.common_volatility) == pytest.approx((8, 0.5, 0.25), rel=0.15)
    assert grid.mean_demand == pytest.approx(grid.profile, rel=0.01)
    assert grid.profile[:48] == pytest.approx(EVENING, abs=0.02)
    assert "mean_reversion" in caplog.text
    assert fl.SmartGrid(profile="meters.csv", calibrate=True, own_volatility=0.2).own_volatility == 0.2


@pytest.mark.rough
def test_a_calibrated_run_needs_its_files_no_more():
    prices = write("prices.csv", "time,price (EUR/MWh)", [PEAK_TARIFF], 60)
    grid = fl.SmartGrid(days=1, steps_per_day=12, profile=meters(10, 3), calibrate=True, price_base=prices)
    paths = solve(grid, steps=2).simulate(4000)
    assert paths.x[..., 1].mean(0) == pytest.approx(grid.profile, rel=0.02)
    Path("meters.csv").unlink()
    Path(prices).unlink()
    assert fl.load(LAST).problem.exact_solution().y0 == pytest.approx(grid.exact_solution().y0)


def test_a_poor_fit_is_named(caplog):
    fl.SmartGrid(profile=meters(20, 2, own=3.0), calibrate=True)
    assert "would be negative" in caplog.text
    fl.SmartGrid(profile=EVENING.tolist(), activation_level="auto")
    assert "calibrate: true makes the two equal" in caplog.text


@pytest.mark.parametrize(("planner", "y0", "cost"), [(False, -55.2416, 37.5534), (True, -75.3780, 37.0577)])
def test_a_tariffs_exact_values(planner, y0, cost):
    exact = fl.SmartGrid(price_base=PEAK_TARIFF, planner=planner).exact_solution()
    assert (np.ravel(exact.y0)[0], exact.cost) == pytest.approx((y0, cost), rel=5e-5)


@pytest.mark.slow
def test_training_meets_a_tariffs_value():
    # Without the tariff it is -47.2.
    assert miss(solve(fl.SmartGrid(price_base=PEAK_TARIFF), steps=320), [-55.2416] * 2) < 5e-4


def prices_of(given, **options):
    grid = fl.SmartGrid(days=1, price_base=given, **options)
    return grid.price_base + grid.surcharge_by_date[:48].numpy()


@given(
    prices=st.lists(st.integers(-50, 400), min_size=24, max_size=24),
    unit=st.sampled_from([("EUR/MWh", 1), ("£/kWh", 1000), ("p/kWh", 10), ("ct per kWh", 10)]),
    parts=st.sampled_from([1, 2, 4]),
)
def test_the_same_prices_in_any_unit_and_spacing(prices, unit, parts):
    path = write("prices.csv", f"time,price ({unit[0]})", [np.repeat(prices, parts) / unit[1]], 60 // parts)
    assert prices_of(path) == pytest.approx(np.repeat(prices, 2), abs=1e-6)


def test_bands_and_unnamed_units():
    Path("bands.csv").write_text("from,to,rate (p/kWh)\n07:00,16:00,20\n16:00,19:00,35\n19:00,07:00,10\n")
    assert prices_of("bands.csv")[[0, 13, 14, 32, 37, 38]] == pytest.approx([100, 100, 200, 350, 350, 100])
    path = write("prices.csv", "time,price", [PEAK_TARIFF], 60)
    with pytest.raises(fl.InputError, match="price_unit: per_MWh or price_unit: per_kWh"):
        prices_of(path)
    assert prices_of(path, price_unit="per_MWh") == pytest.approx(np.repeat(PEAK_TARIFF, 2))


def test_utc_is_put_in_a_named_zone():
    path = write("meter.csv", "time,load (kW)", [np.tile(EVENING, 3) / 2], form="%Y-%m-%dT%H:%M:00Z")
    assert fl.SmartGrid(profile=path).profile[:48].argmax() == 39
    assert fl.SmartGrid(profile=path, profile_time_zone="Europe/Berlin").profile[:48].argmax() == 43
    with pytest.raises(fl.InputError, match="must be a time zone"):
        fl.SmartGrid(profile=path, profile_time_zone="Europe/Berln")


@pytest.mark.slow
def test_results_come_in_the_users_terms(cli):
    small = ["--model.problem", "SmartGrid", "--model.problem.days", 1, "--model.problem.steps_per_day", 24]
    shown = cli("fit", *small, "--model.problem.price_base", PEAK_TARIFF, "--trainer.max_steps", 80).out
    assert all(label in shown for label in ("Bill with control", "Never made up", "Rebound", "Under activation"))
    found = {name: entry["value"] for name, entry in result()["outcomes"].items()}
    assert 0 < found["bill_with_control"] < found["bill_without_control"]
    assert 0 < found["energy_not_made_up"] < found["energy_shifted"]
    assert "of the saving is energy that households never make up" in shown
    assert "schedule.png" in cli("report", "--ckpt_path", LAST, "--out", "out").out
    schedule = rows("out/schedule.csv")
    postponed = sum(float(row["demand_kw"]) - float(row["consumption_kw"]) for row in schedule)
    assert postponed == pytest.approx(found["energy_not_made_up"], rel=0.01)
    bill = sum(float(row["demand_kw"]) * float(row["price_without_control"]) for row in schedule) / 1000
    assert bill == pytest.approx(found["bill_without_control"], rel=0.02)
