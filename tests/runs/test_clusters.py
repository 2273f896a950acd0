"""Nodes that share no disk, and SLURM. All processes are on this machine, and meet on the loopback address."""

import contextlib
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import COMMAND, LAST, ROOT, RUN, SMALL, result, same_weights

import fbsde_lightning as fl
from fbsde_lightning.estimation.value import ValueEstimator

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
TWO_NODES = ["--trainer.num_nodes", "2", "--trainer.devices", "1"]
FIT = ["fit", *SMALL, *TWO_NODES, "--trainer.max_steps", "10", "--tolerance", "1e-3"]
KILLER = """
import os, signal
import pytorch_lightning as pl

class Kill(pl.Callback):
    def __init__(self, number: int, step: int):
        self.number, self.step = number, step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step and trainer.global_rank == trainer.world_size - 1:
            os.kill(os.getpid(), self.number)
"""


def killed_at(step, number):
    Path("killer.py").write_text(KILLER)
    return ["--trainer.callbacks", f"{{class_path: killer.Kill, init_args: {{number: {int(number)}, step: {step}}}}}"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_two_nodes(name, *arguments):
    """One torchrun in each of two folders. Returns each one's exit code and output."""
    port = free_port()
    path = os.pathsep.join([str(Path.cwd()), os.environ.get("PYTHONPATH", "")])
    environment, launchers = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": path}, []
    for node in (0, 1):
        (folder := Path(f"{name}{node}")).mkdir(exist_ok=True)
        command = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={node}"]
        command += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
        with (folder / "output").open("w") as output:
            command += ["-m", "fbsde_lightning", *arguments]
            launchers.append(subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output))
    try:
        codes = [launcher.wait(300) for launcher in launchers]
    finally:
        for launcher in launchers:
            launcher.terminate()
    return codes, [Path(f"{name}{node}/output").read_text() for node in (0, 1)]


@pytest.mark.slow
def test_two_launchers_with_separate_folders_reach_a_tolerance_and_resume_after_a_kill(cli):
    codes, shown = on_two_nodes("whole", *FIT)
    assert codes == [0, 0], shown
    whole = result("whole0" / RUN)
    assert whole["converged"]
    assert whole["steps"] > 25
    assert whole["estimate"]["corrected_y0"] == pytest.approx(whole["reference"], rel=1e-3)

    codes, _ = on_two_nodes("node", *FIT, "--ckpt_path", "last", *killed_at(14, signal.SIGKILL))
    assert 0 not in codes
    assert torch.load("node0" / LAST, weights_only=True)["global_step"] == 10
    codes, shown = on_two_nodes("node", *FIT, "--ckpt_path", "last", *killed_at(22, signal.SIGTERM))
    assert 0 not in codes
    assert "saved at step 23. Resume with this on every node" in shown[0]
    line = shlex.split(shown[0].partition("started as before:\n")[2].splitlines()[0])[1:]

    with contextlib.chdir("node0"):
        assert "nothing says where the other nodes are" in cli(*line, code=2).err
    codes, shown = on_two_nodes("node", *line)
    assert codes == [0, 0], shown
    assert same_weights("node0" / LAST, "whole0" / LAST)
    assert result("node0" / RUN)["estimate"] == whole["estimate"]
    codes, shown = on_two_nodes("node", "sensitivities", "--ckpt_path", "last", "--of", "spot", *TWO_NODES)
    assert codes == [0, 0], shown
    assert float(re.search(r"spot +(\S+) ±", shown[0])[1]) == pytest.approx(0.75175, rel=0.01)
    assert [path.name for path in Path("node1").iterdir()] == ["output"]


@pytest.mark.slow
def test_a_run_of_two_nodes_resumes_alone_without_waiting():
    fl.solve(fl.Merton(time_steps=2), max_steps=2, enable_progress_bar=False)
    checkpoint = torch.load(LAST, weights_only=True)
    checkpoint["fbsde_lightning"]["settings"]["trainer"] |= {"num_nodes": 2, "strategy": "ddp"}
    torch.save(checkpoint, LAST)
    line = [*COMMAND, "fit", "--ckpt_path", str(LAST), "--trainer.max_steps", "3"]
    shown = subprocess.run(line, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=120)
    assert "does not restore trainer.num_nodes" in shown.stderr
    assert result()["steps"] == 3
    settings = torch.load(LAST, weights_only=True)["fbsde_lightning"]["settings"]
    assert (settings["world_size"], "num_nodes" in settings["trainer"]) == (1, False)


def start(*arguments, **environment):
    environment = os.environ | LOOPBACK | environment
    return subprocess.Popen([*COMMAND, "fit", *SMALL, *arguments], env=environment, start_new_session=True)


def assert_ends_and_not_with_zero(process):
    try:
        assert process.wait(60) != 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_signal_while_a_helper_starts_leaves_nobody_waiting():
    process = start("--trainer.devices", "2")
    while not Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text():
        time.sleep(0.05)
    time.sleep(1)
    os.killpg(process.pid, signal.SIGINT)
    assert_ends_and_not_with_zero(process)


@pytest.mark.slow
def test_a_node_that_waits_for_another_can_be_stopped():
    port = free_port()
    process = start(*TWO_NODES, MASTER_PORT=str(port), NODE_RANK="0")
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.1)
    process.terminate()
    assert_ends_and_not_with_zero(process)


@pytest.fixture
def slurm(monkeypatch):
    """The environment of a job of one task, with commands that only note their arguments."""
    Path("bin").mkdir()
    for name in ("scontrol", "srun"):
        Path("bin", name).write_text(f'#!/bin/sh\necho "$@" >> {Path.cwd() / name}.log\n')
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd() / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.syspath_prepend(Path.cwd())
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "fit", "SLURM_JOB_ID": "7", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)


def the_manuals_signal():
    [name] = re.findall(r"#SBATCH.* --signal=(\w+)@", (ROOT / "docs/runs.md").read_text(encoding="utf-8"))
    return signal.Signals[f"SIG{name}"]


@pytest.mark.rough
@pytest.mark.usefixtures("slurm")
def test_a_warned_job_requeues_and_goes_on_with_the_seed_that_it_drew(cli, monkeypatch):
    line = ["fit", *SMALL, "--trainer.max_steps", 8, "--seed_everything", "true", *killed_at(3, the_manuals_signal())]
    cli(*line, code=128 + the_manuals_signal())
    assert Path("scontrol.log").read_text() == "requeue 7\n"
    seed = torch.load(LAST, weights_only=True)["NoiseDataModule"]["seed"]
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    cli(*line)
    assert (result()["steps"], result()["seed"]) == (8, seed)
    assert list(RUN.parent.iterdir()) == [RUN]


@pytest.mark.rough
@pytest.mark.usefixtures("slurm")
def test_a_warning_during_the_estimate_requeues_and_a_cancel_does_not(cli, monkeypatch):
    cli("fit", *SMALL, "--trainer.max_steps", 8, *killed_at(3, signal.SIGTERM), code=143)
    assert not Path("scontrol.log").exists()
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "5")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "2")
    monkeypatch.setattr(ValueEstimator, "report", lambda self: os.kill(os.getpid(), signal.SIGUSR1) or time.sleep(5))
    assert "saved at step 8" in cli("fit", "--ckpt_path", "last", code=128 + signal.SIGUSR1).err
    assert Path("scontrol.log").read_text() == "requeue 5_2\n"


@pytest.mark.rough
@pytest.mark.usefixtures("slurm")
def test_a_login_node_gets_no_hint_about_srun(monkeypatch, recwarn):
    for name in ("SLURM_NTASKS", "SLURM_JOB_ID"):
        monkeypatch.delenv(name)
    fl.solve(fl.Merton(time_steps=2), max_steps=1, enable_progress_bar=False)
    assert not [warning for warning in recwarn if "srun" in str(warning.message)]


class Penalised(fl.Global):
    def __init__(self, problem, penalty=torch.square, **settings):
        super().__init__(problem, **settings)


@pytest.mark.rough
@pytest.mark.usefixtures("slurm")
def test_each_fit_of_a_requeued_job_finds_its_own_run(monkeypatch):
    def folders():
        fit = partial(fl.solve, fl.Merton(time_steps=2), Penalised, max_steps=2, enable_progress_bar=False)
        return [fit(optimizer=optimizer).folder for optimizer in (torch.optim.AdamW, torch.optim.SGD)]

    first = folders()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert folders() == first != first[::-1]
