import pytest
import torch
import yaml
from helpers import LAST, RUN, SMALL, SignalAt, covers, events, miss, result, same_weights, solve, warnings_of
from user_equations import Earnings, Quadratic

import fbsde_lightning as fl
from fbsde_lightning.estimation.tolerance import controller
from fbsde_lightning.estimation.tolerance.coarsening import coarsest_grid


def test_more_paths_reach_a_tolerance(cli):
    cli("fit", *SMALL[:4], "--trainer.max_steps", 150, "--tolerance", "6e-4")
    found = result()
    assert found["converged"]
    assert found["estimate"]["relative_error"] <= 6e-4 == yaml.safe_load((RUN / "config.yaml").read_text())["tolerance"]
    assert covers(found["estimate"], found["reference"], within=6e-4)


@pytest.mark.slow
def test_a_coarse_grid_is_refined_and_the_run_resumes_exactly(cli):
    options = {"max_steps": 100, "tolerance": 5e-3, "batch_size": 128, "enable_progress_bar": False}
    whole = fl.solve(Quadratic(3.0, 3), "SumMultiStep2", default_root_dir="whole", **options)
    assert whole.result["converged"]
    assert whole.result["time_steps"] > 3
    assert miss(whole, [0.4841286]) < 5e-3
    # The last step of each round is logged too.
    logged = [point.step for point in events("whole" / RUN).Scalars("Y0")]
    assert logged == sorted({*logged, *range(10, whole.result["steps"] + 1, 10)})
    assert fl.load("whole" / LAST).predict(0, 0).y.item() == pytest.approx(whole.y0[0])

    with pytest.raises(KeyboardInterrupt):
        fl.solve(Quadratic(3.0, 3), "SumMultiStep2", callbacks=[SignalAt(100)], **options)
    with pytest.raises(KeyboardInterrupt):
        fl.solve(Quadratic(3.0, 3), callbacks=[SignalAt(133)], ckpt_path="last")
    cli("fit", "--ckpt_path", "last")
    assert same_weights(LAST, "whole" / LAST)
    assert result()["estimate"] == whole.result["estimate"]


def test_an_event_between_dates_is_given_its_dates(capfd):
    solution = fl.solve(Earnings(steps=6), tolerance=8e-3, max_steps=100, logger=False)
    assert "Toward 0.8%" in capfd.readouterr().err
    assert solution.result["converged"]
    assert miss(solution, [8.545053]) < 8e-3


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (fl.Merton(time_steps=5), {"tolerance": 2e-5, "max_time": {"seconds": 2}}, "max_time ran out"),
        (fl.CGMY(threshold=0.15, time_steps=3), {"tolerance": 1e-3}, "a lower threshold"),
    ],
)
def test_a_tolerance_out_of_reach_says_why(problem, options, reason):
    solution = solve(problem, steps=100, **options)
    assert not solution.result["converged"]
    assert reason in warnings_of(solution).partition("did not reach the tolerance")[2]


def test_the_memory_limit_is_respected(monkeypatch):
    monkeypatch.setattr(controller, "MAX_BATCH_BYTES", 1)
    assert "memory limit" in warnings_of(solve(Quadratic(3.0, 2), steps=60, tolerance=1e-3))


def test_a_round_that_would_not_fit_in_max_time_is_not_started(monkeypatch):
    monkeypatch.setattr(controller, "_TRAINING_MARGIN", 1e9)
    solution = solve(Quadratic(3.0, 2), steps=60, tolerance=1e-3, max_time={"hours": 1})
    assert solution.result["steps"] == 60
    assert "max_time leaves no room" in warnings_of(solution)


class FarCall(fl.Problem):
    """Euler's scheme is exact for it, and a short fit leaves it noisy."""

    def __init__(self, **options):
        super().__init__(initial_state=0.0, **options)

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return (x - 1).relu()


@pytest.mark.slow
def test_a_grid_that_the_user_has_not_named_may_become_coarser():
    found = solve(FarCall(), "Global", 10, tolerance=2e-3).result
    assert found["time_steps"] == 10 and found["converged"] and covers(found["estimate"], [0.0833155], within=2e-3)
    assert not FarCall(time_steps=50).declarations.grid_is_ours


def test_decisions_keep_four_steps_between_them_on_a_coarser_grid():
    class Bermudan(FarCall):
        def obstacle(self, t, x):
            return self.terminal(x)

    for rights, steps in ((5, 20), (10, None), ("american", None)):
        grid = coarsest_grid(fl.SumMultiStep2(Bermudan(exercise=rights)).fitted(), 0, 0.2)
        assert (grid and grid.steps) == steps
