"""Using a solution, and the estimate of its error."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from helpers import EXAMPLES, LAST, ROOT, result, rows, shaken, solve

import fbsde_lightning as fl


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    problem = fl.Merton(time_steps=10, spot_range=[0.7, 1.4])
    return solve(problem, "SumMultiStep2", 300, default_root_dir=tmp_path_factory.mktemp("curve"))


def test_one_fit_gives_the_price_curve_and_its_delta(curve):
    t = torch.tensor([0, 0, 0, 0.45, 1], dtype=torch.float64)[:, None]
    x = torch.tensor([0.8, 1, 1.3, 1.1, 1.2], dtype=torch.float64)[:, None].requires_grad_()
    exact, found = curve.problem.exact_value(t, x), curve.predict(t, x)
    [delta] = torch.autograd.grad(exact.sum(), x)
    assert torch.allclose(found.y.double(), exact, atol=4e-3)
    assert torch.allclose(found.gradient[:4, 0].double(), delta[:4], atol=0.025)
    assert torch.allclose(found.z[:, 0], 0.3 * x.float() * found.gradient[:, 0])
    assert not found.outside.any()
    assert curve.predict([0, 0, 0.5, 0.5], [0.6, 1.5, 30, 0.01]).outside.all()


def test_simulated_paths_follow_the_exact_price(curve):
    paths = curve.simulate(300, seed=1)
    assert (paths.x.shape, paths.y.shape, paths.z.shape) == ((300, 11, 1), (300, 11, 1), (300, 10, 1, 1))
    exact = curve.problem.exact_value(paths.t[4].double().expand(300, 1), paths.x[:, 4].double())
    assert (paths.y[:, 4] - exact).square().mean().sqrt() < 5e-3
    assert torch.equal(paths.x, curve.simulate(300, seed=1).x)


def test_predict_keeps_the_users_columns_as_text(cli, curve):
    Path("points.csv").write_text("My points\n Name ; X ; T \n=1+1;1,0;0\n\nfar;30;0,5\n", encoding="utf-16")
    command = ["predict", "--ckpt_path", curve.folder / "checkpoints/last.ckpt", "--points", "points.csv", "--out"]
    assert "outside the region" in cli(*command, "values.csv").err
    near, far = rows("values.csv")
    assert list(near) == ["Name", "x", "t", "y", "delta", "z", "outside_training_region"]
    assert (near["Name"], near["outside_training_region"], far["outside_training_region"]) == ("'=1+1", "0", "1")
    assert float(near["y"]) == pytest.approx(curve.y0[0])
    assert "one of the inputs" in cli(*command, "points.csv", code=2).err
    for text, message in {
        "t,x\n0,1\n2,1": "line 3: t must be",
        "t,s\n0,1": "column spot is missing",
        "0.5,1": "first row",
    }.items():
        Path("points.csv").write_text(text)
        assert message in cli(*command, "values.csv", code=2).err
    assert len(rows("values.csv")) == 2


def test_global_names_the_solvers_that_have_a_value_everywhere(cli):
    solution = solve(fl.BlackScholes(time_steps=3, dim=2, payoff=fl.MaxCall()), steps=2)
    with pytest.raises(fl.InputError, match=r"point 1: .* SumLocal1, SumLocal2"):
        solution.predict([0, 0.5], [1, 1])
    Path("points.csv").write_text("t,x2,x1\n0,1,1\n")
    cli("predict", "--ckpt_path", "last", "--points", "points.csv", "--out", "values.csv")
    assert list(rows("values.csv")[0])[3:] == ["y", "delta1", "delta2", "z1", "z2", "outside_training_region"]
    assert rows("values.csv")[0]["outside_training_region"] == "0"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumMultiStepReg"])
def test_the_interval_covers_the_truth_even_for_an_untrained_solver(name):
    solution = fl.Solution(shaken(getattr(fl, name)(fl.Merton(time_steps=3, rate=0.5))))
    [truth], estimates = solution.problem.reference(), [solution.estimate(seed) for seed in range(20)]
    assert sum(low <= truth <= high for [(low, high)] in (found["interval"] for found in estimates)) >= 16
    assert all(found["warnings"] for found in estimates)


def test_the_martingale_narrows_the_interval(curve):
    trained, untrained = (
        solution.estimate()["interval"][0] for solution in (curve, fl.Solution(fl.Global(curve.problem)))
    )
    assert trained[1] - trained[0] < (untrained[1] - untrained[0]) / 3
    assert curve.result["converged"]


def test_a_short_run_says_that_it_has_not_converged(cli):
    assert "NOT CONVERGED" in cli("fit", "--model.problem", "Merton", "--trainer.max_steps", 5).out
    assert result()["converged"] is False


@pytest.mark.slow
def test_a_hedge_that_cannot_be_complete_is_not_taken_for_a_short_run(tmp_path):
    problem = fl.Merton(dim=10, time_steps=5, payoff=fl.MaxCall())
    found = solve(problem, steps=200, default_root_dir=tmp_path).result
    assert found["estimate"]["terminal_mismatch"][0] > found["y0"][0] / 10
    assert found["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "converged"), [(5, False), (200, True)])
def test_a_noisy_compensator_is_not_taken_for_a_short_run(tmp_path, steps, converged):
    problem = fl.VarianceGamma(maturity=0.02, time_steps=5, payoff=fl.Call(1.0))
    found = solve(problem, "SumLocal1", steps, default_root_dir=tmp_path)
    assert found.result["converged"] is converged


@pytest.mark.slow
@pytest.mark.rough
def test_the_tutorial_runs_as_written(cli):
    page = (ROOT / "docs/your-own-equation.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    for language, name in (("python", "power_option.py"), ("yaml", "power_option.yaml")):
        assert next(text for kind, text in blocks if kind == language) in (EXAMPLES / name).read_text(encoding="utf-8")
    shutil.copytree(EXAMPLES, "examples")
    commands = [shlex.split(line)[1:] for kind, text in blocks if kind == "sh" for line in text.splitlines()]
    for command in commands:
        cli(*command, *["--trainer.max_steps", 60] * (command[0] in ("fit", "compare") and "last" not in command))
    scope = {}
    exec([text for kind, text in blocks if kind == "python"][1], scope)
    assert scope["solution"].y0 == result()["y0"]
    assert fl.load(LAST).result["reference"] is None
    assert [row["outside_training_region"] for row in rows("values.csv")] == ["0", "0", "0", "1"]
