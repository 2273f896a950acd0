"""A signal at any moment of any command ends it with that signal's code, and says what was saved."""

import functools
import os
import signal
import time
from pathlib import Path

import pytest
import torch
from helpers import LAST, SMALL, solve

import fbsde_lightning as fl
from fbsde_lightning.core.signals import Interrupted, catching_signals
from fbsde_lightning.estimation.sampling.sampler import Sampler
from fbsde_lightning.runs import preparation, run

pytestmark = pytest.mark.rough
SIGNALS = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
CHECKPOINT = ["--ckpt_path", LAST]


@pytest.fixture
def signal_in(monkeypatch):
    """The signal comes on the nth call of a function, which then goes on as it would."""

    def patch(owner, name, number, call=1):
        original, calls = getattr(owner, name), iter(range(1, 10**9))

        @functools.wraps(original)
        def signalling(*arguments, **named):
            if next(calls) == call:
                os.kill(os.getpid(), number)
            return original(*arguments, **named)

        monkeypatch.setattr(owner, name, signalling)

    return patch


@SIGNALS
def test_during_the_trial_of_collocation(cli, signal_in, number):
    signal_in(fl.Collocation, "training_step", number, call=2)
    problem = ["--model.problem", "LinearQuadraticControl", "--model.problem.time_steps", 3]
    assert "Stopped" in cli("fit", *problem, "--tolerance", 0.01, code=128 + number).err
    assert not list(Path().iterdir())


@SIGNALS
def test_while_sensitivities_fine_tunes(cli, signal_in, number):
    solve(fl.Merton(time_steps=3, coupling=0.1), "SumLocal2", 2)
    signal_in(fl.Solver, "training_step", number, call=2)
    assert "Stopped" in cli("sensitivities", *CHECKPOINT, "--of", "rate", code=128 + number).err


def test_in_python_it_is_a_keyboard_interrupt_and_the_handlers_come_back(signal_in):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    solution = solve(fl.Merton(time_steps=3, coupling=0.1), "SumLocal2", 2)
    signal_in(fl.Solver, "training_step", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        solution.sensitivity("rate")
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)] == before


@pytest.mark.parametrize(
    ("owner", "name", "call", "step"),
    [
        (run, "make_trainer", 1, 1),
        (Sampler, "on_trained_grid", 1, 10),
        (run.Run, "train", 2, 10),
        (run, "make_trainer", 2, 11),
        (fl.Solver, "on_load_checkpoint", 1, 11),
    ],
)
def test_at_each_stage_of_a_tolerance_there_is_a_line_to_resume_with(cli, signal_in, owner, name, call, step):
    signal_in(owner, name, signal.SIGTERM, call)
    shown = cli("fit", *SMALL, "--trainer.max_steps", 10, "--tolerance", 3e-4, code=143).err
    assert f"saved at step {step}. Resume with:" in shown
    assert torch.load(LAST, weights_only=True)["global_step"] == step


def test_before_a_resumed_run_has_begun_the_checkpoint_is_untouched(cli, signal_in):
    cli("fit", *SMALL, "--trainer.max_steps", 2)
    saved = LAST.read_bytes()
    signal_in(preparation, "build_solver", signal.SIGTERM)
    cli("fit", *CHECKPOINT, "--trainer.max_steps", 4, code=143)
    assert LAST.read_bytes() == saved


@pytest.mark.parametrize(
    "line",
    [
        ["validate", *CHECKPOINT],
        ["predict", *CHECKPOINT, "--points", "points.csv", "--out", "values.csv"],
        ["report", *CHECKPOINT, "--out", "out"],
        ["sensitivities", *CHECKPOINT, "--of", "initial_state"],
        ["households", *CHECKPOINT, "--out", "out"],
        ["compare", *SMALL, "--out", "out"],
        ["sweep", *SMALL, "--cases", "book.csv", "--out", "values.csv"],
        ["price-of-anarchy", "--out", "out"],
    ],
    ids=lambda line: line[0],
)
def test_every_other_command(cli, signal_in, line):
    solve(fl.Merton(time_steps=2), steps=1)
    Path("points.csv").write_text("t,x\n0,1\n")
    Path("book.csv").write_text("spot\n1\n")
    signal_in(fl.Problem, "__init__", signal.SIGTERM)
    assert "Stopped" in cli(*line, code=143).err


@pytest.mark.parametrize("error", [None, RuntimeError("the library's own")])
def test_a_library_cannot_swallow_it(error):
    with pytest.raises(Interrupted) as stopped, catching_signals():
        try:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(5)
        except BaseException:
            if error:
                raise error from None
    assert stopped.value.number == signal.SIGTERM
