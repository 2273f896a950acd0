"""Lightning's callbacks, loggers and schedulers, and torch's tools, together with our own machinery."""

import os
import signal
import time
from functools import partial
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from helpers import LAST, RUN, SMALL, SignalAt, rows, same_weights, solve
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from user_equations import HPW, Quadratic

import fbsde_lightning as fl
from fbsde_lightning.estimation.value import ValueEstimator

pytestmark = pytest.mark.filterwarnings("ignore")


def merton():
    return fl.Merton(time_steps=3)


def test_early_stopping_stops_a_plain_trainer():
    stopper = EarlyStopping("loss/validation", min_delta=1e3, patience=1)
    trainer = pl.Trainer(accelerator="cpu", callbacks=[stopper], max_steps=900, enable_progress_bar=False)
    trainer.fit(fl.Global(problem := merton()), fl.NoiseDataModule(problem, 16))
    assert trainer.global_step == 200


def test_after_early_stopping_a_tolerance_still_takes_paths():
    stopper = EarlyStopping("loss/validation", min_delta=1e3, patience=1)
    result = solve(merton(), steps=500, tolerance=1.5e-3, callbacks=[stopper], val_check_interval=15).result
    assert (result["steps"], result["converged"]) == (30, True)
    assert "stopped at step 30" in result["estimate"]["notes"][0]


@pytest.mark.slow
def test_a_scheduler_with_a_horizon_starts_again_in_each_round():
    cycle = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.01, total_steps=20)
    result = solve(Quadratic(3.0, 3), "SumMultiStep2", 20, tolerance=0.03, optimizer="adam", scheduler=cycle).result
    assert result["steps"] > 20
    assert result["converged"]


@pytest.mark.rough
def test_a_csv_logger_has_its_rows_before_the_end():
    class Look(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 25:
                seen.extend(rows(RUN / "metrics.csv"))

    seen = []
    fl.solve(merton(), max_steps=26, logger=CSVLogger("."), callbacks=[Look()], enable_progress_bar=False)
    assert "20" in [row["step"] for row in seen]


@pytest.mark.rough
def test_a_signal_during_the_estimate_prints_how_to_resume(cli, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(ValueEstimator, "report", lambda self: os.kill(os.getpid(), signal.SIGTERM) or time.sleep(5))
        assert "--ckpt_path" in cli("fit", *SMALL, "--trainer.max_steps", 2, code=143).err
    assert "Answer" in cli("fit", "--ckpt_path", "last").out


@pytest.mark.slow
def test_a_refined_run_can_be_exported_after_loading():
    assert solve(Quadratic(3.0, 2), "SumMultiStep2", 20, tolerance=0.03).result["time_steps"] > 2
    solution, t, x = fl.load(LAST), torch.tensor([[0.0], [0.4]]), torch.zeros(2, 1)
    program = torch.export.export(solution.solver.eval(), (t, x))
    assert torch.allclose(program.module()(t, x), solution.predict(t, x).y, atol=1e-6)


class Small(nn.Sequential):
    def __init__(self, inputs: int, outputs: int, normed: bool = False):
        last = nn.Linear(8, outputs)
        super().__init__(
            nn.Linear(inputs, 8), nn.SiLU(), nn.utils.parametrizations.weight_norm(last) if normed else last
        )


def test_a_last_layer_with_weight_norm_trains():
    assert solve(merton(), "SumMultiStep2", 60, value_network=partial(Small, normed=True)).result["error"] < 0.01


@pytest.mark.slow
@pytest.mark.rough
def test_an_own_network_resumes_exactly_after_a_recovery():
    options = {"learning_rate": 3.0, "martingale_network": Small, "batch_size": 32}
    whole = solve(HPW(2, steps=10), "Global", 70, default_root_dir="whole", **options)
    assert "went back" in " ".join(whole.result["estimate"]["notes"])
    with pytest.raises(KeyboardInterrupt):
        solve(HPW(2, steps=10), "Global", 70, callbacks=[SignalAt(61)], **options)
    solve(HPW(2, steps=10), "Global", 70, ckpt_path="last")
    assert same_weights(LAST, "whole" / LAST)


@pytest.mark.rough
def test_predict_drops_and_garbles_no_point(cli):
    solve(merton(), "SumLocal2", 1)
    line = ["predict", "--ckpt_path", LAST, "--points", "points.csv", "--out", "values.csv"]
    Path("points.csv").write_text("label,t,x\n#1,0.5,1\n#2,0.5,2\nthird,0.5,3\n")
    cli(*line)
    assert [row["label"] for row in rows("values.csv")] == ["#1", "#2", "third"]
    for encoding, label in (("cp1251", "Москва"), ("gbk", "北京")):
        Path("points.csv").write_bytes(f"label,t,x\n{label},0.5,1\n".encode(encoding))
        cli(*line)
        assert label.encode(encoding) in Path("values.csv").read_bytes()
    Path("points.csv").write_text("t,x\n0,1\n0.1,1\nt,x\n0.2,1\n0.3,1\n0.4,1\n")
    cli(*line)
    assert len(rows("values.csv")) == 5
    Path("points.csv").write_text("label,t,x\na,0.1,1\nb,0.2,1\nTotal,0.3,2\n")
    assert "totals" in cli(*line, code=2).err
