import numpy as np
import pytest
import torch
from helpers import CONFIGS, LAST, ROOT, assert_mean, noise_of, rows, shaken, solve

import fbsde_lightning as fl
from fbsde_lightning.simulation.noise_batch import draw_noise
from fbsde_lightning.simulation.rollout import Steering, roll_forward
from fbsde_lightning.smart_grid.analysis import anarchy
from fbsde_lightning.smart_grid.analysis.play import Play
from fbsde_lightning.smart_grid.analysis.policies import exact_policy
from fbsde_lightning.smart_grid.state import CLOCK, DEMAND, STORAGE

PAPER_PROFILE = ROOT.parent / "shared/data/household_profile.csv"
COARSE = {"days": 1, "steps_per_day": 12, "activation_duration": 0.2, "intensity_steepness": 10, "target_fraction": 0.3}
COARSE_OPTIONS = [word for key, value in COARSE.items() for word in (f"--model.problem.{key}", value)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "slope", "share", "expected"),
    [
        (None, 87.43, 0.1, (-47.1579, -67.5840, 32.3556, 31.9185, 1.013694)),
        (None, 1000, 0, (-203.9722, -280.9096, 137.2018, 125.4796, 1.093420)),
        (PAPER_PROFILE, 87.43, 0, (-48.0606, -71.0614, 33.4489, 32.8938, 1.016875)),
        (PAPER_PROFILE, 87.43, 0.1, (-48.2583, -69.1711, 33.6911, 33.2375, 1.013645)),
        (PAPER_PROFILE, 87.43, 0.5, (-49.0534, -61.1691, 34.6878, 34.5429, 1.004195)),
        (PAPER_PROFILE, 87.43, 0.95, (-49.9444, -51.2156, 35.8625, 35.8607, 1.000049)),
        (PAPER_PROFILE, 1000, 0, (-208.5781, -287.0745, 143.7399, 131.5200, 1.092912)),
        (PAPER_PROFILE, 1000, 0.1, (-216.9599, -289.5997, 148.1427, 138.3474, 1.070803)),
        (PAPER_PROFILE, 1000, 0.5, (-258.7305, -303.8008, 167.2706, 164.0526, 1.019616)),
        (PAPER_PROFILE, 1000, 0.95, (-328.6637, -334.2557, 176.1271, 175.3532, 1.004413)),
    ],
)
def test_exact_values_to_their_printed_digits(profile, slope, share, expected):
    if profile is not None and not profile.is_file():
        pytest.skip("the authors' profile has no licence, so it is not part of the project")
    game, planner = (
        fl.SmartGrid(price_slope=slope, standard_share=share, profile=profile, planner=planner).exact_solution()
        for planner in (False, True)
    )
    assert (game.y0[0], planner.y0[1], game.cost, planner.cost) == pytest.approx(expected[:4], abs=6e-5)
    assert game.cost / planner.cost == pytest.approx(expected[4], abs=6e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"planner": True, "price_slope": 1000, "divergence_base": 30, "terminal_slope": 20},
        {"constant_intensity": 3, "constant_target": 0.3, "common_volatility": 0},
        {"standard_share": 0.6, "price_slope": 1000, "standard_mean_reversion": 2, "standard_common_volatility": 0.5},
        {"standard_profile": [0.1] * 12 + [0.6] * 12},
        {"peak_price": 1500, "capacity": 0.25, "planner": True, "standard_common_volatility": 0.3},
    ],
)
def test_simulating_the_exact_controls_gives_the_exact_cost_and_y0(options):
    model = fl.SmartGrid(**options | {"days": 1, "steps_per_day": 24})
    policy, exact = exact_policy(model), model.exact_solution()
    x = policy.follow(policy.equation, draw_noise(policy.equation, 12000, 1, stratified=False))
    play = Play(policy.model, x)
    assert_mean(play.cost(), exact.cost)
    paid = model.terminal(x[-1]) + model.storage_cost * model.dt * x[:-1, :, [STORAGE, STORAGE - 1]].sum(0)
    assert_mean(paid, torch.tensor(exact.y0))
    assert_mean((play.effort - play.mean_effort).T[:, 1:])
    assert play.active.double().mean() > 0.02


def test_an_activation_lasts_five_steps_at_the_defaults():
    model = fl.SmartGrid()
    x = model.initial_state.repeat(8, 1)
    x[1:, CLOCK] = torch.arange(1, 8) / 48
    assert model.active(x)[:, 0].tolist() == [False] + [True] * 5 + [False] * 2


@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumMultiStep2"])
def test_the_mean_field_ignores_a_consumers_own_noise(name):
    solver = shaken(getattr(fl, name)(fl.SmartGrid(**COARSE)))
    noise = noise_of(solver)
    with torch.no_grad():
        first, second = map(solver.trajectory, (noise, anarchy.mirrored(noise)))
    assert torch.allclose(first.y[..., 1], second.y[..., 1], rtol=1e-6)
    assert not torch.allclose(first.y[..., 0], second.y[..., 0], rtol=1e-3)
    assert not torch.allclose(first.x[..., DEMAND], second.x[..., DEMAND])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumLocal2", "SumMultiStep2", "SumLocalReg"])
def test_solvers_reach_the_exact_value(name):
    result = solve(fl.SmartGrid(**COARSE), name, batch_size=128).result
    tolerance = 0.005 * abs(result["reference"][0])
    assert result["error"] < tolerance
    assert result["path_error_y"] < 3 * tolerance
    for switched_off in ({"constant_intensity": 0}, {"storage_cost": 0}):
        assert abs(fl.SmartGrid(**COARSE | switched_off).reference()[0] - result["y0"][0]) > 2 * tolerance


def test_a_policy_whose_mean_is_not_the_mean_field_is_measured():
    policy = exact_policy(fl.SmartGrid(**COARSE))

    def follow(equation, noise):
        def feedback(date, segment, point, step):
            return Steering(exact.value(point.t, point.x) + torch.tensor([1.0, 0.0]))

        return roll_forward(equation, noise, feedback)[0]

    exact = policy.model.exact_solution()
    assert anarchy.score(policy, 0).inconsistency < 1e-9
    assert anarchy.score(policy._replace(follow=follow), 0).inconsistency > anarchy.CONSISTENCY_TOLERANCE


@pytest.mark.slow
def test_exact_price_of_anarchy(cli, tmp_path):
    shown = cli("price-of-anarchy", "--config", CONFIGS / "smart_grid.yaml", "--exact", "--out", "out")
    table = rows("out/price_of_anarchy.csv")
    assert [float(row["standard_share"]) for row in table] == [0, 0.1, 0.5, 0.95]
    assert float(table[1]["price_of_anarchy"]) == pytest.approx(1.013694, abs=1e-6)
    assert "1.013694" in shown.out
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {"prices.png", "game_against_planner.png"}


@pytest.mark.slow
def test_learned_price_of_anarchy_is_reused_and_a_half_trained_one_is_flagged(cli):
    command = ["price-of-anarchy", "--model.problem", "SmartGrid", *COARSE_OPTIONS, "--shares", 0, "--out", "out"]
    cli(*command, "--trainer.max_steps", 150)
    [row] = rows("out/price_of_anarchy.csv")
    assert float(row["price_of_anarchy"]) == pytest.approx(float(row["exact_price_of_anarchy"]), abs=1e-3)
    assert float(row["price_of_anarchy_low"]) > 1.002
    assert float(row["game_cost"]) == pytest.approx(float(row["exact_game_cost"]), rel=3e-3)
    assert "reusing 2 of 2" in cli(*command, "--trainer.max_steps", 150).err
    assert rows("out/price_of_anarchy.csv") == [row]

    assert "not converged" in cli(*command, "--trainer.max_steps", 3, code=1).out
    [row] = rows("out/price_of_anarchy.csv")
    assert row["game_cost"] == row["price_of_anarchy"] == ""


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_profile_file(cli, tmp_path):
    (tmp_path / "case").mkdir()
    profile = tmp_path / "case/day.csv"
    profile.write_text("".join(f"{hour}:00,{0.3 + hour / 100}\n" for hour in range(24)))
    (tmp_path / "case/grid.yaml").write_text("model: {problem: {class_path: SmartGrid, profile: day.csv}}")
    cli("fit", "--config", "case/grid.yaml", *COARSE_OPTIONS, "--trainer.max_steps", 2)
    cli("fit", "--ckpt_path", LAST, "--config", "case/grid.yaml", "--trainer.max_steps", 3)
    profile.unlink()
    assert np.allclose(fl.load(LAST).problem.load[:12], 0.305 + np.arange(0, 24, 2) / 100)
    assert "not converged" in cli("report", "--ckpt_path", LAST, "--out", "figures").err
    assert (tmp_path / "figures/scenario.png").stat().st_size > 20000
