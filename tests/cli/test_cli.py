import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import yaml
from helpers import COMMAND, CONFIGS, EXAMPLES, LAST, RUN, SMALL, events, result, rows, same_weights

import fbsde_lightning as fl
from fbsde_lightning.cli.shipped import shipped_configs
from fbsde_lightning.files.runs import new_folder

MERTON = ["--config", CONFIGS / "merton.yaml"]


def test_a_fit_from_end_to_end(cli):
    options = ["--model", "SumLocal2", "--model.problem.time_steps", "5", "--trainer.max_steps", "1.2e2"]
    shown = subprocess.run([*COMMAND, "fit", *MERTON, *options], capture_output=True, text=True, check=True)
    assert all(line.startswith("SumLocal2 ") for line in shown.stderr.splitlines() if line)
    assert re.search(r"loss=.* Y0=.* error=", shown.stderr)
    for words in ("Y0", "Reference", "Error", "95% interval", "Time", f"tensorboard --logdir {RUN}"):
        assert words in shown.stdout

    found, log = result(), events()
    assert found["steps"] == 120
    assert found["error"] == abs(found["y0"][0] - found["reference"][0]) < 5e-3
    tags = {"Y0", "error", "loss/train", "loss/validation", "learning_rate", "path_error/y", "path_error/z"}
    assert set(log.Tags()["scalars"]) == tags
    assert log.Tags()["images"] == ["solution"]
    assert log.Scalars("Y0")[-1].value == pytest.approx(found["y0"][0])
    assert events(RUN / "reference").Scalars("Y0")[-1].value == pytest.approx(0.27145693)

    assert f"{found['y0'][0]:.7g}" in cli("validate", "--ckpt_path", LAST).out
    cli("fit", "--config", RUN / "config.yaml")
    assert same_weights(LAST, "lightning_logs/version_1/checkpoints/last.ckpt")


def test_python_and_the_command_give_the_same_run(cli):
    cli("fit", *SMALL, "--trainer.max_steps", 5, "--seed_everything", 3, "--trainer.precision", 64)
    solution = fl.solve(fl.Merton(time_steps=5), seed=3, batch_size=32, max_steps=5, precision=64)
    assert solution.y0 == result()["y0"] == fl.load(LAST).y0
    assert fl.load(LAST).solver.dtype == torch.float64


def test_help_and_version_import_nothing_heavy():
    code = "import sys; from fbsde_lightning.cli import main; main(['--version']); main(['--help']); main(['configs'])"
    shown = subprocess.run([sys.executable, "-c", f"{code}; assert 'torch' not in sys.modules"], capture_output=True)
    assert shown.returncode == 0
    assert shown.stdout.decode().startswith(f"fbsde-lightning {fl.__version__}\nExamples:")


def test_a_class_lists_its_arguments(cli, capfd):
    with pytest.raises(SystemExit):
        cli("fit", "--model.problem.help", "Merton")
    assert "jump_intensity: 3.0" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model.problem.volatility", "-0.3"], "volatility must be at least 0"),
        (["--model.problem.rate", ".nan"], "model.problem.rate"),
        (["--model.problem.rate", "0,1"], "decimal point"),
        (["--model.problem.time_steps", "2.5"], "time_steps must be a whole number"),
        (["--model.problem.volatilty", "1"], "did you mean 'volatility'"),
        (["--model", "SumLocl2"], "did you mean 'SumLocal2'"),
        (["--model", "Merton"], "is not a solver"),
        (["--model.problem", "merton"], "did you mean 'Merton'"),
        (["--model.problem", "nowhere.Mine"], "no module 'nowhere'"),
        (["--model.problem.payoff.strike", "0"], "strike"),
        (["--model.activation", "tan"], "did you mean 'tanh'"),
        (["--trainer.max_step", "1"], "did you mean 'max_steps'"),
        (["--trainer.max_steps", "0"], "max_steps must be at least 1"),
        (["--trainer.max_epochs", "3"], "set trainer.max_steps"),
        (["--trainer.accelerator", "abacus"], "abacus"),
        (["--trainer.precision", "16"], "precision"),
        (["--confg", "x"], "did you mean '--config'"),
        (["--config", "absent.yaml"], "absent.yaml: no such file"),
        (["--config"], "needs a value"),
        (["--seed_everything", "-1"], "seed_everything"),
        (["--data.batch_size", "1e9"], "memory"),
        (["--model.problem.jump_intensity", "1e6", "--model.problem.jump_std", "1e-4"], "memory"),
        (["--tolerance", "2"], "tolerance, a relative error, must be below 1"),
        (["--trainer.accelerator", "mps"], "use accelerator cpu"),
        (["--trainer.default_root_dir", "s3://bucket/runs"], "must be a local folder"),
        (["--trainer.callbacks+", "lightning.pytorch.callbacks.Timer"], "built on pytorch_lightning"),
        (["--optimizer", "Adam"], "is --model.optimizer here"),
        (["--model.class_path", ""], "class_path is empty"),
        (["--model.problem.exercise", "american"], "use SumLocal1, SumLocal2"),
        (["--model.problem.barrier_low", "1.2"], "must be below the spot"),
        (["--model.problem.spot", "[1, 2]"], "is for one asset"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(cli, arguments, message):
    shown = cli("fit", *MERTON, *arguments, code=2)
    assert message in shown.err
    assert shown.err.count("\n") == 1
    assert not list(Path().iterdir())


def test_changing_a_class_says_what_it_drops(cli):
    shown = cli(
        "fit",
        *MERTON,
        "--model.problem",
        "BlackScholes",
        "--model.problem.payoff",
        "Put",
        "--print_config",
        "--model.problem.rate='0.25'",
    )
    assert "does not take jump_intensity, jump_mean, jump_std" in shown.err
    problem = yaml.safe_load(shown.out)["model"]["init_args"]["problem"]
    assert problem["init_args"]["rate"] == 0.25
    assert problem["init_args"]["payoff"] == {"class_path": "Put", "init_args": {"strike": 0.9}}


@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_can_be_written_out_and_builds(cli, name):
    assert f"{name} " in cli("configs").out
    cli("configs", name, "--out", "mine.yaml")
    assert "already exists" in cli("configs", name, "--out", "mine.yaml", code=2).err
    assert yaml.safe_load(cli("fit", "--config", "mine.yaml", "--print_config").out)["trainer"]["max_steps"] > 0


@pytest.mark.parametrize("name", ["merton", "variance_gamma_regression", "merton_compensator_network"])
def test_the_papers_settings_train(cli, name):
    cli("fit", "--config", CONFIGS / f"paper/{name}.yaml", "--model.problem.time_steps", 2, "--trainer.max_steps", 2)
    assert result()["steps"] == 2
    assert not result()["converged"]


def test_a_users_callback_joins_ours_and_paths_are_relative_to_the_config(cli):
    Path("case").mkdir()
    keeper = "{class_path: ModelCheckpoint, init_args: {dirpath: kept, every_n_train_steps: 4}}"
    trainer = f"{{default_root_dir: runs, max_steps: 4, callbacks: [{keeper}]}}"
    Path("case/run.yaml").write_text(f"trainer: {trainer}", encoding="utf-16")
    cli("fit", *SMALL, "--config", "case/run.yaml")
    cli("fit", "--ckpt_path", "case/runs" / LAST)
    assert "ModelCheckpoint" in ("case/runs" / RUN / "config.yaml").read_text()
    assert fl.load("case/runs" / LAST).y0 == fl.load(next(Path("case/kept").iterdir())).y0


def test_an_error_in_the_users_class_keeps_its_traceback(cli):
    Path("faulty.py").write_text((EXAMPLES / "power_option.py").read_text().replace("0.3 * x", "x * float('oops')"))
    with pytest.raises(ValueError, match="oops") as caught:
        cli("fit", "--model.problem", "faulty.PowerCap")
    assert caught.traceback[-1].name == "diffusion"


def test_runs_that_start_together_get_their_own_folders(tmp_path):
    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(new_folder, [tmp_path] * 64))) == 64


@pytest.mark.slow
def test_compare_keeps_going_after_a_failure_and_reuses_runs(cli):
    Path("case").mkdir()
    Path("case/fragile.py").write_text(
        "from fbsde_lightning import DifferentRates\nfrom pytorch_lightning import Callback\n"
        "class Mine(DifferentRates):\n    pass\n"
        "class Breaks(Callback):\n"
        "    def on_train_start(self, trainer, solver):\n"
        "        assert type(solver).__name__ != 'SumLocal1'\n"
    )
    Path("case/run.yaml").write_text(
        "model.problem: {class_path: fragile.Mine, time_steps: 4}\n"
        "trainer: {max_steps: 80, callbacks: [{class_path: fragile.Breaks}]}"
    )
    command = ["compare", "--config", "case/run.yaml", "--seeds", 2, "--out", "out", "--solvers"]
    assert "Skipped: SumLocalReg" in cli(*command, "SumLocal1,SumLocalReg", "Global", code=1).err
    failed, done = rows("out/results.csv")
    assert (failed["solver"], failed["status"], failed["y0"]) == ("SumLocal1", "failed", "")
    assert (done["solver"], done["seed"], done["status"]) == ("Global", "2", "ok")
    assert float(done["error"]) == pytest.approx(abs(float(done["y0"]) - 7.155896), abs=1e-5)
    assert Path("out/convergence.png").stat().st_size > 20000
    assert "reusing" in cli(*command, "Global").err
    assert rows("out/results.csv") == [done]
