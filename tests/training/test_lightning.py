"""What users expect of a LightningModule."""

import copy
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
from helpers import LAST, RUN, SMALL, SignalAt, events, result, same_weights, solve
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.tuner import Tuner

import fbsde_lightning as fl
from fbsde_lightning.cli import checkpoints
from fbsde_lightning.reports import reference

pytestmark = [pytest.mark.rough, pytest.mark.filterwarnings("ignore")]
METRICS = ["Y0", "error", "loss/train", "loss/validation", "path_error/y", "path_error/z"]


def merton(**options):
    return fl.Merton(time_steps=3, **options)


def plain_fit(solver, **options):
    trainer = pl.Trainer(accelerator="cpu", enable_progress_bar=False, **options)
    trainer.fit(solver, fl.NoiseDataModule(solver.problem, 32))
    return trainer


def test_a_plain_trainer_logs_validates_and_saves():
    solver = fl.Global(merton())
    trainer = plain_fit(solver, max_steps=130, callbacks=[fl.Monitor()])
    assert set(METRICS) <= set(events().Tags()["scalars"]) & set(trainer.progress_bar_metrics)
    assert [point.step for point in events().Scalars("loss/validation")] == [100, 130]
    assert events(RUN / "reference").Scalars("Y0")[-1].value == pytest.approx(0.27145693)
    assert fl.load(trainer.checkpoint_callback.best_model_path).y0 == solver.y0
    [scores] = trainer.validate(solver, fl.NoiseDataModule(solver.problem), verbose=False)
    assert scores["error"] == pytest.approx(abs(solver.y0[0] - 0.27145693), abs=1e-6)
    assert pickle.loads(pickle.dumps(trainer.datamodule)).seed == 0


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_can_be_monitored(metric):
    stopper, keeper = EarlyStopping(metric, min_delta=1e3, patience=2), ModelCheckpoint("kept", monitor=metric)
    solution = solve(merton(), steps=50, val_check_interval=3, callbacks=(stopper, keeper))
    assert solution.result["steps"] == 9
    assert Path(keeper.best_model_path).is_file()


def test_the_last_checkpoint_holds_the_other_callbacks_newest_state():
    def fit(*others, **options):
        keeper = ModelCheckpoint("kept", monitor="Y0", mode="max")
        return solve(merton(), steps=12, val_check_interval=3, callbacks=[keeper, *others], **options), keeper

    with pytest.raises(KeyboardInterrupt):
        fit(SignalAt(6))
    [state] = (state for key, state in torch.load(LAST)["callbacks"].items() if key.startswith("ModelCheckpoint"))
    assert Path(state["best_model_path"]).is_file()
    fit(ckpt_path="last")
    assert len(list(Path("kept").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("problem", [merton(), merton(exercise="american", payoff=fl.Put(1)), fl.HJB(10, time_steps=3)])
def test_a_solver_is_a_pricer_that_runs_without_this_package(problem):
    solution = solve(problem, "SumLocal2", 5)
    t, x = torch.tensor([[0.0], [0.4], [1.0]]), 0.8 + torch.rand(3, problem.dim)
    assert torch.allclose(solution.solver(t, x), solution.predict(t, x).y, atol=1e-6)
    rows = torch.export.Dim("rows")
    torch.export.save(torch.export.export(solution.solver, (t, x), dynamic_shapes=({0: rows}, {0: rows})), "u.pt2")
    torch.save((t[:2], x[:2], solution.solver(t[:2], x[:2])), "points.pt")
    if problem.declarations.exercise is None:
        assert torch.allclose(torch.export.load("u.pt2").module()(t[:2], x[:2]), solution.solver(t[:2], x[:2]))
        return
    code = (
        "import sys, torch; t, x, y = torch.load('points.pt');"
        "assert torch.allclose(torch.export.load('u.pt2').module()(t, x), y)\n"
        "assert 'fbsde_lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_global_has_no_value_after_time_zero():
    solver = fl.Global(merton())
    found = solver(torch.tensor([[0.0], [0.5], [1.0]]), torch.ones(3, 1))[:, 0].tolist()
    assert found == pytest.approx([solver.y0[0], np.nan, 0.1], nan_ok=True)


def test_load_from_checkpoint_and_hparams():
    solution = fl.solve(merton(spot_range=[0.5, 2]), max_steps=20, activation="tanh", enable_progress_bar=False)
    for given in ({}, {"problem": solution.problem}):
        assert fl.Global.load_from_checkpoint(LAST, **given).y0 == solution.y0
    assert solution.solver.hparams.activation == "tanh"
    assert len(events().PluginTagToContent("hparams")) == 3
    with pytest.raises(fl.InputError, match="holds a Global, not a SumLocal2"):
        fl.SumLocal2.load_from_checkpoint(LAST)


def test_solve_resumes_and_takes_a_new_rate(cli):
    solve(merton(), steps=12, learning_rate=0.005, default_root_dir="whole")
    with pytest.raises(KeyboardInterrupt):
        solve(merton(), steps=12, learning_rate=0.005, callbacks=[SignalAt(5)], ckpt_path="last")
    shutil.copy(LAST, "stopped.ckpt")
    fl.solve(merton(), ckpt_path="last")
    assert same_weights(LAST, "whole" / LAST)
    assert fl.solve(merton(), ckpt_path="stopped.ckpt", learning_rate=1e-12).y0 == pytest.approx(
        fl.load("stopped.ckpt").y0
    )
    cli("fit", "--ckpt_path", LAST, "--model.learning_rate", 0.001, "--trainer.max_steps", 14)
    assert fl.load(LAST).solver.learning_rate == 0.001
    with pytest.raises(fl.InputError, match=r"model\.problem\.rate is 0\.2"):
        fl.solve(merton(rate=0.2), ckpt_path=LAST)
    with pytest.raises(fl.InputError, match="did you mean 'learning_rate'"):
        fl.solve(merton(), learning_rat=1)


def test_auto_never_picks_mps(cli, monkeypatch):
    monkeypatch.setattr(pl.accelerators.MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert "steps on cpu" in cli("fit", *SMALL, "--trainer.max_steps", 2).out


def test_under_slurm_a_job_continues_its_own_run_and_no_other(cli, monkeypatch):
    solve(merton(spot=100, payoff=fl.Call(90)), steps=3, default_root_dir="other")
    shutil.copy("other" / LAST, "hpc_ckpt_1.ckpt")
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "fit", "SLURM_JOB_ID": "7", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    stopper = SignalAt(4)
    with pytest.raises(KeyboardInterrupt):
        solve(merton(), steps=8, callbacks=[stopper])
    assert fl.load(LAST).y0[0] < 1
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert solve(merton(), steps=8, callbacks=[stopper]).folder == RUN
    assert result()["steps"] == 8
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert solve(merton(), steps=2).folder != RUN
    with pytest.raises(fl.InputError, match="another job's"):
        plain_fit(fl.Global(merton()), max_steps=5)


def test_one_line_both_starts_and_resumes(cli):
    assert "no run with a checkpoint" in cli("fit", "--ckpt_path", "last", code=2).err
    line = ["fit", *SMALL, "--trainer.max_steps", 2, "--ckpt_path", "last"]
    assert "starts one" in cli(*line).err
    assert "has finished" in cli(*line).err


@pytest.mark.slow
def test_spawned_processes_work():
    code = (
        "import fbsde_lightning as fl\nif __name__ == '__main__':\n"
        "    s = fl.solve(fl.Merton(time_steps=2), max_steps=20, devices=2, strategy='ddp_spawn')\n"
        "    assert s.y0 == s.result['y0']\n"
    )
    Path("spawn.py").write_text(code)
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    shown = subprocess.run([sys.executable, "spawn.py"], env=environment, capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    assert "deprecated" not in shown.stderr


def test_a_subclasss_optimizer_and_lr_find_are_not_overridden():
    class Own(fl.Global):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.003)

    assert plain_fit(Own(merton()), max_steps=20).optimizers[0].param_groups[0]["lr"] == 0.003
    solver = fl.Global(merton())
    trainer = pl.Trainer(accelerator="cpu", enable_progress_bar=False, logger=False)
    found = Tuner(trainer).lr_find(solver, datamodule=fl.NoiseDataModule(solver.problem, 32), num_training=40)
    assert found.results["lr"][-1] > 1e3 * found.results["lr"][0]
    assert solver.learning_rate == found.suggestion()


def test_the_rate_monitor_sees_the_rate_that_is_used():
    monitor = LearningRateMonitor("step")
    fl.solve(merton(), max_steps=6, log_every_n_steps=1, callbacks=[monitor], enable_progress_bar=False)
    assert monitor.lrs["lr-Soap"] == pytest.approx([point.value for point in events().Scalars("learning_rate")])


def test_a_users_checkpoint_plugin_is_kept():
    class Counting(TorchCheckpointIO):
        saves = 0

        def save_checkpoint(self, *arguments, **named):
            self.saves += 1
            super().save_checkpoint(*arguments, **named)

    solve(merton(), steps=2, plugins=[plugin := Counting()])
    assert plugin.saves >= 2


class Remembering(fl.Global):
    def __init__(self, problem, extra=1):
        super().__init__(problem)
        self.save_hyperparameters()


class Keeping(pl.Callback):
    def __init__(self, kept):
        self.kept = kept

    def state_dict(self):
        return {"kept": self.kept}


def test_what_is_saved_can_be_loaded_or_is_named():
    solution = solve(merton(), Remembering, 2, callbacks=[Keeping([np.float32(1), np.ones(2), Path()])])
    assert fl.load(LAST).y0 == solution.y0
    with pytest.raises(fl.InputError, match=r"Keeping.*kept.* is a range"):
        solve(merton(), steps=2, callbacks=[Keeping(range(3))])


@pytest.mark.slow
def test_after_a_crash_the_curve_does_not_double(cli):
    class Crash(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 130:
                raise RuntimeError("crash")

    with pytest.raises(RuntimeError, match="crash"):
        fl.solve(merton(), max_steps=150, batch_size=8, callbacks=[Crash()], enable_progress_bar=False)
    time.sleep(1)
    cli("fit", "--ckpt_path", "last")
    assert [point.step for point in events().Scalars("Y0")] == list(range(10, 151, 10))


def test_a_crash_finalises_loggers_once():
    class Noting(CSVLogger):
        def finalize(self, status):
            statuses.append(status)

    statuses = []
    with pytest.raises(fl.InputError):
        fl.solve(merton(), max_steps=2, logger=Noting("."), callbacks=[Keeping(range(3))])
    assert statuses == ["failed"]


def test_the_command_takes_lightnings_forms(cli, capfd, caplog):
    stopping = ["--trainer.callbacks+", "EarlyStopping", "--trainer.callbacks.monitor", "error"]
    shown = cli("fit", *SMALL, "--trainer.max_steps", 2, *stopping, "--trainer.profiler", "simple")
    [callback] = yaml.safe_load((RUN / "config.yaml").read_text())["trainer"]["callbacks"]
    assert callback == {"class_path": "EarlyStopping", "init_args": {"monitor": "error"}}
    assert "Profiler Report" in shown.err + shown.out + caplog.text
    with pytest.raises(SystemExit):
        cli("fit", "--trainer.callbacks.help", "EarlyStopping")
    assert "patience: 3" in capfd.readouterr().out


def test_runs_that_keep_nothing():
    assert fl.solve(merton(), fast_dev_run=True).folder is None
    assert not list(Path().iterdir())
    solve(merton(), steps=2, enable_checkpointing=False)
    assert result()["steps"] == 2
    assert not LAST.exists()


def test_users_loggers_share_the_runs_folder():
    fl.solve(merton(), max_steps=10, logger=[CSVLogger("."), TensorBoardLogger(".")], enable_progress_bar=False)
    assert list(RUN.parent.iterdir()) == [RUN]
    assert (RUN / "metrics.csv").is_file()
    assert events().Tags()["images"] == ["solution"]
    assert events(RUN / "reference").Scalars("Y0")


def test_a_second_signal_breaks_a_stuck_step():
    class Stuck(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            while trainer.global_step == 2:
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.2)

    with pytest.raises(KeyboardInterrupt, match="step 1"):
        solve(merton(), steps=5, callbacks=[Stuck()])


def test_a_default_of_float64_changes_nothing():
    usual = solve(merton(), steps=3).y0
    torch.set_default_dtype(torch.float64)
    try:
        solution = solve(merton(), steps=3)
        assert solution.y0 == usual == fl.load(solution.folder / "checkpoints/last.ckpt").y0
        assert solution.predict(0, 1).y.item() == usual[0]
        assert solution.estimate()["paths"] > 0
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_a_compiled_or_copied_solver_trains():
    solver = fl.Global(problem := merton())
    twin = copy.deepcopy(solver)
    assert solve(problem, torch.compile(solver, backend="eager"), 2).y0 == pytest.approx(
        solve(twin.problem, twin, 2).y0
    )


def test_a_stock_cli_can_read_the_config_that_it_saved():
    class Linked(LightningCLI):
        def add_arguments_to_parser(self, parser):
            parser.link_arguments("model.problem", "data.problem", apply_on="instantiate")

    given = ["--model.problem=fbsde_lightning.Merton", "--model.problem.time_steps=2", "--trainer.max_steps=2"]
    first = Linked(fl.Global, fl.NoiseDataModule, args=["fit", *given, "--seed_everything=1"])
    second = Linked(fl.Global, fl.NoiseDataModule, args=["fit", f"--config={RUN / 'config.yaml'}"])
    assert first.model.y0 == second.model.y0


def test_a_rename_that_is_blocked_for_a_moment_is_tried_again(monkeypatch):
    replace, refusals = Path.replace, iter([True])

    def blocked(source, target):
        if next(refusals, False):
            raise PermissionError(13, "in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", blocked)
    assert solve(merton(), steps=1).result["steps"] == 1


def test_printed_commands_suit_windows(monkeypatch):
    monkeypatch.setattr(checkpoints, "os", type("Windows", (), {"name": "nt"}))
    assert checkpoints.shell_line(["run", r"my runs\last.ckpt"]) == r'run "my runs\last.ckpt"'


def test_diverging_cox_jumps_get_the_usual_message():
    class Exploding(fl.Problem):
        def intensity(self, t, x):
            return x.abs()

        def drift(self, t, x, y):
            return y / (len(x) != 16 * 8 and len(x) != 16)

        def terminal(self, x):
            return x

    with pytest.raises(fl.DivergenceError, match="NaN or infinite"):
        solve(Exploding(initial_state=1.0, time_steps=3, jumps=fl.Cox()), "SumLocal1", 20, batch_size=16)


def test_an_exact_value_is_asked_for_few_rows_at_once_and_scores_the_same(monkeypatch):
    rows, errors = [], []

    class Counted(fl.HJB):
        def exact_value(self, t, x):
            rows.append(len(x))
            return super().exact_value(t, x)

    for most in (10**9, 500):
        monkeypatch.setattr(reference, "_ROWS_AT_ONCE", most)
        rows.clear()
        result = fl.solve(Counted(dim=1, time_steps=5), "SumLocal2", max_steps=2).result
        errors.append([result["path_error_y"], result["path_error_z"]])
        assert (max(rows) <= 500) == (most == 500)
    assert errors[0] == pytest.approx(errors[1])
