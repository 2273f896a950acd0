import os
import resource
import shlex
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from helpers import COMMAND, LAST, NAMES, RUN, SMALL, SignalAt, events, result, same_weights

import fbsde_lightning as fl

pytestmark = pytest.mark.rough
WHOLE = "whole" / LAST


def resume(cli, *command):
    # Event files are ordered by the second in their name. A new process is never this quick.
    time.sleep(1)
    return cli(*command)


def assert_resumes_exactly(cli, make, name, stop, **options):
    options |= {"max_steps": 14, "val_check_interval": 4, "log_every_n_steps": 1, "batch_size": 16, "seed": 5}
    fl.solve(make(), name, default_root_dir="whole", **options)
    with pytest.raises(KeyboardInterrupt, match=f"step {stop}"):
        fl.solve(make(), name, callbacks=[SignalAt(stop)], **options)
    resume(cli, "fit", "--ckpt_path", "last")
    assert same_weights(LAST, WHOLE)
    assert [point.step for point in events().Scalars("loss/train")] == list(range(1, 15))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stop"), list(zip(NAMES, (1, 3, 4, 8, 10, 13, 14), strict=True)))
def test_every_solver_resumes_to_the_bit(cli, name, stop):
    assert_resumes_exactly(cli, lambda: fl.Merton(time_steps=3, coupling=0.1), name, stop)


@pytest.mark.slow
def test_a_control_problem_resumes_to_the_bit(cli):
    assert_resumes_exactly(cli, lambda: fl.MarketMaker(time_steps=5), None, 7)


def test_the_smart_grid_resumes_to_the_bit(cli):
    assert_resumes_exactly(cli, lambda: fl.SmartGrid(days=1, steps_per_day=10), "Global", 11)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"precision": "64-true"}, {"accumulate_grad_batches": 3}])
def test_other_trainers_resume_to_the_bit(cli, options):
    assert_resumes_exactly(cli, lambda: fl.VarianceGamma(time_steps=3, spot_range=[0.5, 2]), "SumLocal1", 5, **options)


@pytest.mark.slow
def test_a_finished_run_can_be_extended(cli):
    cli("fit", *SMALL, "--trainer.max_steps", 40)
    before = result()
    assert "has finished" in resume(cli, "fit", "--ckpt_path", LAST).err
    assert result()["y0"] == before["y0"]
    resume(cli, "fit", "--ckpt_path", LAST, "--trainer.max_steps", 200)
    rates = {point.step: point.value for point in events().Scalars("learning_rate")}
    assert list(rates) == list(range(10, 201, 10))
    assert rates[200] < 1e-3 < rates[60] < rates[10]
    assert result()["path_error_y"] < before["path_error_y"]
    assert [path.name for path in RUN.parent.iterdir()] == [RUN.name]


@pytest.mark.slow
def test_a_run_out_of_time_is_flagged_and_continues(cli):
    cli("fit", *SMALL, "--trainer.max_steps", 300, "--trainer.default_root_dir", "whole")
    assert (
        "NOT CONVERGED: it stopped"
        in cli("fit", *SMALL, "--trainer.max_steps", 300, "--trainer.max_time", "{milliseconds: 100}").out
    )
    cli("fit", "--ckpt_path", "last")
    assert same_weights(LAST, WHOLE)


def test_contradictions_are_refused_by_name(cli):
    cli("fit", *SMALL, "--trainer.max_steps", 5)
    saved = LAST.read_bytes()
    for key, value in {
        "model": "SumLocal2", "model.width": 8, "model.problem.rate": 0.2, "model.problem.payoff.strike": 1,
        "data.batch_size": 8, "seed_everything": 4, "trainer.precision": 64, "trainer.max_steps": 2,
    }.items():  # fmt: skip
        assert f"error: {key} is " in cli("fit", "--ckpt_path", LAST, f"--{key}", value, code=2).err
    assert LAST.read_bytes() == saved
    cli("fit", "--ckpt_path", LAST, *SMALL, "--model.width", 32)


def unstable(condition):
    Path("unstable.py").write_text(
        "import itertools, torch\nfrom fbsde_lightning import Merton\nCALLS = itertools.count(1)\n"
        "class Unstable(Merton):\n"
        "    def terminal(self, x):\n"
        f"        return super().terminal(x) / (len(x) != 32 or not next(CALLS) {condition})\n"
    )
    return [*SMALL, "--model.problem", "unstable.Unstable"]


def test_one_bad_step_is_undone(cli):
    assert "went back to its last good weights once" in cli("fit", *unstable("== 105"), "--trainer.max_steps", 200).out
    assert result()["y0"] == pytest.approx(fl.Merton().reference(), abs=5e-3)


def test_lasting_divergence_stops_the_run_and_keeps_the_last_good_checkpoint(cli):
    shown = cli("fit", *unstable(">= 105"), code=1)
    assert "NaN or infinite at step 113" in shown.err
    assert "learning_rate" in shown.err
    checkpoint = torch.load(LAST, weights_only=True)
    assert checkpoint["global_step"] == 100
    assert all(weights.isfinite().all() for weights in checkpoint["state_dict"].values())
    assert not (RUN / "result.json").exists()


def start(*arguments, **options):
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    command = [*COMMAND, "fit", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment, **options
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == code, err
    assert "Traceback" not in err
    return out, err


def signal_once_training(process, number, delay=0.0):
    while not LAST.exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(delay)
    process.send_signal(number)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_real_signal_loses_nothing(cli, number, code):
    options = [*SMALL, "--trainer.max_steps", 400]
    process = start(*options)
    signal_once_training(process, number, delay=0.3)
    _, err = finish(process, code)
    assert torch.load(LAST, weights_only=True)["global_step"] < 400
    resume(
        cli, *(["fit", "--ckpt_path", "last"] if number == signal.SIGKILL else shlex.split(err.splitlines()[-1])[1:])
    )
    cli("fit", *options, "--trainer.default_root_dir", "whole")
    assert same_weights(LAST, WHOLE)
    assert [point.step for point in events().Scalars("Y0")] == list(range(10, 401, 10))


@pytest.mark.slow
def test_a_write_that_fails_leaves_the_last_checkpoint_whole(cli):
    cli("fit", *SMALL, "--trainer.max_steps", 5, "--trainer.logger", "false")
    saved = LAST.read_bytes()
    # A limit on the size of files fails a write half way, as a full disk does.
    limit = (len(saved) // 2,) * 2
    process = start(
        "--ckpt_path",
        LAST,
        "--trainer.max_steps",
        9,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    assert "last.ckpt: File too large" in finish(process, 1)[1]
    assert LAST.read_bytes() == saved
    assert list(LAST.parent.iterdir()) == [LAST]


@pytest.mark.slow
def test_two_processes_fit_stop_and_resume(cli):
    Path("spy.py").write_text(
        "import pathlib, pytorch_lightning as pl\n"
        "class Spy(pl.Callback):\n"
        "    def on_train_batch_start(self, trainer, solver, batch, index):\n"
        "        seen = f'{batch.brownian.sum()} {solver.value.scale.item()} {solver.y0[0]}'\n"
        "        pathlib.Path(f'rank{trainer.global_rank}').write_text(seen)\n"
    )
    options = [*SMALL, "--trainer.max_steps", 200, "--trainer.devices", 2, "--trainer.accelerator", "cpu"]
    out, _ = finish(start(*options, "--trainer.default_root_dir", "whole", "--trainer.callbacks+=spy.Spy"))
    assert out.count("Run folder") == 1
    first, second = (Path(f"rank{rank}").read_text().split() for rank in (0, 1))
    assert first[0] != second[0]
    assert first[1:] == second[1:]
    assert len(list(Path("whole").rglob("version_*"))) == len(list(("whole" / RUN).glob("events*"))) == 1
    assert result("whole" / RUN)["error"] < 5e-3

    process = start(*options)
    signal_once_training(process, signal.SIGTERM)
    assert finish(process, 143)[1].count("Resume with") == 1
    finish(start("--ckpt_path", "last"))
    assert same_weights(LAST, WHOLE)
