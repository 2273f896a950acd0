"""A tolerance and sensitivities on two CPU processes, which meet on the loopback address."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import COMMAND, LAST, SMALL, covers, result, rows, same_weights, solve

import fbsde_lightning as fl

ENVIRONMENT = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
STOPPER = """
import os, signal
import pytorch_lightning as pl

class Stopper(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 14 and trainer.is_global_zero:
            os.kill(os.getpid(), signal.SIGTERM)
"""


def run(*arguments, code=0):
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": os.pathsep.join([".", os.environ.get("PYTHONPATH", "")])}
    shown = subprocess.run(
        [*COMMAND, *map(str, arguments)], env=environment, capture_output=True, text=True, timeout=300
    )
    assert shown.returncode == code, shown.stderr
    return shown


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_processes_reach_a_tolerance_and_give_a_derivative(strategy):
    two = ["--trainer.devices", 2, "--trainer.strategy", strategy]
    shown = run("fit", *SMALL, *two, "--trainer.max_steps", 10, "--tolerance", 1e-3)
    assert shown.stdout.count("Answer") == 1
    assert result()["converged"]
    assert result()["steps"] > 10
    assert result()["estimate"]["relative_error"] < 1e-3
    assert result()["estimate"]["corrected_y0"] == pytest.approx(result()["reference"], rel=1e-3)
    run("sensitivities", "--ckpt_path", "last", "--of", "spot", "--tolerance", 5e-3, "--out", "delta.csv", *two)
    [row] = rows("delta.csv")
    assert float(row["low"]) < 0.75175 < float(row["high"]) < float(row["low"]) + 0.008


@pytest.mark.slow
def test_two_processes_resume_a_tolerance_exactly():
    Path("stopper.py").write_text(STOPPER)
    line = ["fit", *SMALL, "--trainer.devices", 2, "--trainer.max_steps", 10, "--tolerance", 1e-3]
    run(*line, "--trainer.default_root_dir", "whole")
    run(*line, "--trainer.callbacks+", "stopper.Stopper", code=143)
    run("fit", "--ckpt_path", "last")
    assert same_weights(LAST, "whole" / LAST)
    assert result()["estimate"] == result("whole" / LAST.parents[1])["estimate"]


@pytest.mark.slow
def test_two_processes_learn_one_policy_and_resume_exactly():
    Path("stopper.py").write_text(STOPPER)
    line = ["fit", "--model.problem", "Portfolio", "--model.problem.time_steps", 8, "--trainer.devices", 2]
    line += ["--trainer.max_steps", 60, "--tolerance", 5e-3]
    run(*line, "--trainer.default_root_dir", "whole")
    run(*line, "--trainer.callbacks+", "stopper.Stopper", code=143)
    run("fit", "--ckpt_path", "last")
    assert same_weights(LAST, "whole" / LAST)
    assert result()["converged"] and covers(result()["estimate"], result()["reference"], within=5e-3)


def test_several_threads_give_the_estimate_of_one(monkeypatch):
    solution = solve(fl.Merton(time_steps=3), steps=200)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert torch.get_num_threads() == 1
    assert solution.estimate() == solution.result["estimate"]


@pytest.mark.slow
def test_a_notebook_and_a_strategy_object_can_use_two_processes():
    Path("notebook.py").write_text(
        "import sys\nsys.ps1 = '>>> '\nimport fbsde_lightning as fl\n"
        "from pytorch_lightning.strategies import DDPStrategy\n"
        "import torch\n"
        "class Own(fl.Global):\n"
        "    def __init__(self, problem, penalty=torch.square):\n"
        "        super().__init__(problem)\n"
        "for strategy in ('auto', DDPStrategy(start_method='fork')):\n"
        "    solution = fl.solve(fl.Merton(time_steps=2), Own, max_steps=5, tolerance=0.01, devices=2,"
        " strategy=strategy)\n"
        "    assert solution.result['converged'] and solution.y0 == solution.result['y0']\n"
    )
    shown = subprocess.run(
        [sys.executable, "notebook.py"], env=os.environ | ENVIRONMENT, capture_output=True, text=True, timeout=100
    )
    assert shown.returncode == 0, shown.stderr
