"""Households whose costs come from an elasticity, and what a run says of those whose costs do not suit the prices."""

import numpy as np
import pytest
from helpers import LAST, miss, rows, solve, warnings_of
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.smart_grid.analysis.policies import exact_policy

DEAR = np.array([1400.0 if 17 <= hour < 21 else 800.0 for hour in range(24)])
DAY = {"days": 1, "steps_per_day": 24, "calibrate": True}


def exact_means(**arguments):
    play = exact_policy(fl.SmartGrid(**DAY | arguments)).groups(256, 1, 0)
    return play.mean_demand.mean(1).numpy(), play.mean_consumption.mean(1).numpy()


@settings(max_examples=10)
@given(st.lists(st.integers(-100, 300), min_size=24, max_size=24).filter(any), st.floats(0.02, 0.5))
def test_consumption_moves_as_the_manual_defines(prices, elasticity):
    calm = {"constant_intensity": 0, "common_volatility": 0}
    demand, consumption = exact_means(price_base=prices, price_unit="per_MWh", elasticity=elasticity, **calm)
    change = (prices - np.mean(prices)) / np.abs(prices).mean()
    assert (consumption - demand) / demand.mean() == pytest.approx(-elasticity * change, abs=1e-6)


@pytest.mark.parametrize("more", [{}, {"planner": True, "days": 2}, {"elasticity": 0.5}])
def test_households_shift_alike_in_any_currency_and_give_nothing_up(more):
    more = {"elasticity": 0.1, "price_unit": "per_MWh"} | more
    demand, consumption = exact_means(price_base=DEAR, price_slope=300, **more)
    assert consumption.min() > 0 and abs(1 - consumption.sum() / demand.sum()) < 0.01
    assert consumption[18] < 0.98 * demand[18]
    for scale in (0.01, 100):
        assert exact_means(price_base=scale * DEAR, price_slope=scale * 300, **more)[1] == pytest.approx(consumption)


def test_given_costs_are_kept(caplog):
    grid = fl.SmartGrid(elasticity=0.1, storage_cost=7, price_base=DEAR)
    assert (grid.storage_cost, grid.price_slope) == (7, 0) and "does not set storage_cost" in caplog.text
    assert fl.SmartGrid(elasticity=0.1).price_slope == fl.SmartGrid().price_slope
    with pytest.raises(fl.InputError, match="not zero all day"):
        fl.SmartGrid(elasticity=0.1, price_base=0)


@pytest.mark.slow
def test_a_dear_tariff_lowers_the_bill_and_no_more():
    solution = fl.solve(fl.SmartGrid(price_base=DEAR, elasticity=0.1, **DAY), tolerance=5e-3, enable_progress_bar=False)
    found = {name: entry["value"] for name, entry in solution.result["outcomes"].items()}
    assert solution.result["converged"] and miss(solution) < 5e-3
    assert not any("saving" in note for note in solution.result["estimate"]["notes"])
    assert 0.95 < found["bill_with_control"] / found["bill_without_control"] < 0.995
    assert abs(found["energy_not_made_up"]) < 0.09
    assert fl.load(LAST).problem.effort_cost == solution.problem.effort_cost


@pytest.mark.rough
def test_households_that_sell_are_not_converged():
    solution = solve(fl.SmartGrid(price_base=DEAR, price_slope=0, **DAY | {"steps_per_day": 6}), steps=30)
    assert "the mean consumption falls to -" in warnings_of(solution)
    assert "the bill falls from" in warnings_of(solution) and "set elasticity" in warnings_of(solution)


def test_costs_are_shown_in_currency_and_each_note_once(cli, caplog):
    line = ["--model.problem", "SmartGrid", "--model.problem.days", 1, "--model.problem.price_base", [0.3] * 24]
    shown = cli("price-of-anarchy", *line, "--exact", "--shares", 0, 0.5, "--out", "out").out
    row = rows("out/price_of_anarchy.csv")[0]
    assert float(row["game_cost_in_currency"]) == pytest.approx(0.024 * float(row["game_cost"]))
    assert f"{float(row['game_cost_in_currency']):.5g}" in shown
    assert caplog.text.count("is for each MWh") == 1
