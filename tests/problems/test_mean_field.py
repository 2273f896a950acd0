"""True mean fields, and the smart grid beyond its linear-quadratic case."""

import pytest
import torch
from helpers import LAST, SignalAt, covers, miss, result, rows, same_weights, solve, warnings_of

import fbsde_lightning as fl
from fbsde_lightning.simulation.memory import check_group_memory
from fbsde_lightning.simulation.rollout import Steering, roll_forward
from fbsde_lightning.smart_grid.analysis.nash_gap import nash_gap
from fbsde_lightning.smart_grid.analysis.policies import exact_policy

COARSE = {"days": 1, "steps_per_day": 12, "activation_duration": 0.2, "intensity_steepness": 10, "target_fraction": 0.3}
OPTIONS = [
    "--model.problem",
    "SmartGrid",
    *(word for key, value in COARSE.items() for word in (f"--model.problem.{key}", value)),
]


def test_price_impact():
    # Without the mean, Y0 is 1.113.
    assert miss(solve(fl.PriceImpact(dim=1, time_steps=15, particles=64), None, 200)) < 0.02


@pytest.mark.slow
def test_systemic_risk_along_paths_and_at_points():
    solution = solve(fl.SystemicRisk(time_steps=20), None, 200)
    assert miss(solution) < 0.01
    assert solution.result["path_error_y"] < 0.08
    found = solution.predict(0.0, [1.0, 1.0], population=[0.0, 1.0])
    assert found.y[0].item() == pytest.approx(0.5 * 1.2424, abs=0.08)
    paths = solution.simulate(32)
    assert paths.x[:16, -1].std() < 0.8


class Variance(fl.Problem):
    """g = (x - m)² has the mean 1 - 1 / particles in a group, and 1 in the limit."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=3, mean_field=fl.MeanField(particles=8))

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x, mean):
        return (x - mean) ** 2


@pytest.mark.parametrize("name", ["Global", "SumLocal1"])
def test_the_bias_from_the_number_of_particles_is_removed(name):
    solution = solve(Variance(), name, 200)
    assert solution.y0[0] == pytest.approx(7 / 8, abs=0.03)
    assert miss(solution, [1.0]) < 0.02
    assert covers(solution.result["estimate"], [1.0], within=0.04)


@pytest.mark.parametrize(("intensity", "truth"), [(2.0, 2.5), (0.0, 2.0)])
def test_each_players_own_jumps_reach_the_mean(intensity, truth):
    class Spread(fl.Problem):
        """g = E[X²], which is 1 + T + intensity T / 4."""

        diffusion = Variance.diffusion

        def statistics(self, t, x, y):
            return x**2

        def terminal(self, x, mean):
            return mean

    problem = Spread(
        initial_state=1.0, time_steps=2, jumps=fl.CompoundPoisson(intensity, 0.5), mean_field=fl.MeanField(16)
    )
    assert miss(solve(problem, None, 30), [truth]) < 0.02


@pytest.mark.slow
def test_a_mean_field_resumes_to_the_bit(cli):
    problem = fl.SmartGrid(**COARSE, max_effort=0.5)
    solve(problem, None, 6, default_root_dir="whole")
    with pytest.raises(KeyboardInterrupt):
        solve(problem, None, 6, callbacks=[SignalAt(3)])
    cli("fit", "--ckpt_path", "last")
    assert same_weights(LAST, "whole" / LAST)
    assert "could still save" in " ".join(result()["estimate"]["warnings"])
    cli("report", "--ckpt_path", LAST, "--out", "figures")


@pytest.mark.slow
@pytest.mark.parametrize(("planner", "value"), [(False, -54.9539), (True, -97.5230)])
def test_the_exact_value_under_a_curved_price(planner, value):
    assert fl.SmartGrid(peak_price=1500, capacity=0.25, planner=planner).reference() == pytest.approx(
        [value] * 2, rel=5e-5
    )


class OwnPrice(fl.SmartGrid):
    def spot_price(self, total):
        return 6.16 + 87.43 * total + 1500 * (total - 0.25).relu() ** 2


class OwnCost(fl.SmartGrid):
    def cost_of_effort(self, effort):
        return 150 * effort**2


@pytest.mark.slow
def test_a_price_of_ones_own():
    solution = solve(OwnPrice(**COARSE, planner=True), steps=150, batch_size=128)
    curved = fl.SmartGrid(**COARSE, planner=True, peak_price=1500, capacity=0.25).reference()
    assert solution.result["reference"] == pytest.approx(curved)
    assert miss(solution) < 0.005 < 0.1 < miss(solution, fl.SmartGrid(**COARSE, planner=True).reference())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "same"), [(OwnCost(**COARSE), {"effort_cost": 300}), (fl.SmartGrid(**COARSE, max_effort=50), {})]
)
def test_particles_find_what_the_mean_equations_do(problem, same):
    solution = solve(problem, None, 200)
    assert miss(solution, fl.SmartGrid(**COARSE | same).reference()[:1]) < 0.005
    assert solution.result["nash_gap"]["saving"] < 1e-3 * solution.result["nash_gap"]["cost"]


@pytest.mark.slow
def test_a_bound_that_binds():
    problem = fl.SmartGrid(max_effort=0.05, common_volatility=0, constant_intensity=0)
    solution = solve(problem, None, 150)
    # Without the bound it is -47.074, and with the mean clipped it is -42.836.
    assert miss(solution, [-42.323]) < 0.003
    assert solution.simulate(10).x[..., 4].diff().abs().max() * 48 == pytest.approx(0.05, rel=1e-3)
    assert "could still save" not in warnings_of(solution)


@pytest.mark.slow
@pytest.mark.parametrize("planner", [False, True])
def test_the_nash_gap_tells_an_equilibrium_from_idleness(planner):
    policy = exact_policy(fl.SmartGrid(**COARSE, planner=planner))

    def shortsighted(equation, noise):
        return roll_forward(equation, noise, lambda date, segment, point, step: Steering(0 * point.x[:, :2]))[0]

    assert nash_gap(policy, 0)["saving"] < 1e-3
    assert nash_gap(policy._replace(follow=shortsighted), 0)["saving"] > 1


@pytest.mark.slow
def test_without_an_exact_value_the_command_says_so(cli):
    command = ["price-of-anarchy", *OPTIONS, "--model.problem.max_effort", 0.2, "--shares", 0.1, "--out", "out"]
    assert "no exact solution" in cli(*command, "--exact", code=2).err
    cli(*command, "--trainer.max_steps", 200)
    [row] = rows("out/price_of_anarchy.csv")
    assert (row["status"], row["exact_game_cost"]) == ("ok", "")
    assert float(row["price_of_anarchy"]) > 0.999


@pytest.mark.slow
def test_households_approach_the_limit_as_one_over_their_number(cli, tmp_path):
    cli("fit", *OPTIONS, "--trainer.max_steps", 150)
    cli("households", "--ckpt_path", "last", "--sizes", 4, 40, 400, "--out", "out")
    *sizes, limit = table = rows("out/households.csv")
    assert [row["households"] for row in table] == ["4", "40", "400", "limit"]
    first, second, third = ({key: float(value) for key, value in row.items()} for row in sizes)
    assert first["excess_cost"] == pytest.approx(10 * second["excess_cost"], rel=0.3)
    assert third["excess_cost_low"] < first["excess_cost"] / 100 < third["excess_cost_high"] < second["excess_cost"] / 2
    assert float(limit["cost"]) == pytest.approx(fl.SmartGrid(**COARSE).exact_solution().cost, rel=0.01)
    assert float(sizes[0]["target_miss"]) > float(limit["target_miss"])
    assert (tmp_path / "out/households.png").stat().st_size > 20000
    assert "each size" in cli("households", "--ckpt_path", "last", "--sizes", 0, "--out", "out", code=2).err


def test_many_particles_get_a_note_and_too_many_are_refused(caplog):
    check_group_memory(fl.PriceImpact(particles=64), 1, 32)
    assert not caplog.text
    check_group_memory(fl.PriceImpact(dim=1, particles=16384), 1, 32)
    assert "with 16,384 particles, a run may need" in caplog.text
    with pytest.raises(fl.InputError, match="particles"):
        fl.SumMultiStep2(fl.PriceImpact(particles=2**20))


def test_a_fast_state_may_have_a_diffusion_that_reads_the_mean():
    class Fast(fl.Problem):
        def drift(self, t, x, y):
            return -20 * x

        def diffusion(self, t, x, y, mean):
            return 1 + mean**2

        def terminal(self, x):
            return x

    solver = fl.SumMultiStep2(Fast(initial_state=1.0, time_steps=10, mean_field=fl.MeanField(particles=8)))
    assert solver.equation.problem.fitted_step.noise_rates.tolist() == pytest.approx([-20], rel=1e-2)
