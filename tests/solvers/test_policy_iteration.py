"""Control problems from end to end."""

import math
from pathlib import Path

import control_problems as known
import pytest
import torch
from crosscheck.cases import draw_control_case
from helpers import LAST, covers, events, miss, noise_of, result, rows, solve, without

import fbsde_lightning as fl
from fbsde_lightning.estimation.tolerance import budget
from fbsde_lightning.estimation.value import ValueEstimator
from fbsde_lightning.model.control_scheme import ControlScheme
from fbsde_lightning.simulation.pilot import control_range
from fbsde_lightning.solvers import policy_iteration


class Regulator(fl.Problem):
    """u = x² + volatility² (1 - t), and the best control is -x."""

    def __init__(self, volatility=0.5):
        self.volatility = volatility
        super().__init__(initial_state=1.0, time_steps=16, control=fl.Minimize())

    def drift(self, t, x, y, control):
        return control

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.volatility)

    def driver(self, t, x, y, z, jump_term, control):
        return x**2 + control**2

    def terminal(self, x):
        return x**2


def to_tolerance(problem, tolerance):
    return fl.solve(problem, tolerance=tolerance, seed=1, enable_progress_bar=False, logger=False)


@pytest.fixture(scope="module")
def regulator(tmp_path_factory):
    return fl.solve(
        Regulator(), tolerance=0.005, enable_progress_bar=False, default_root_dir=tmp_path_factory.mktemp("a")
    )


def test_the_value_and_the_policy_are_right(regulator):
    estimate = regulator.result["estimate"]
    assert regulator.result["converged"] and regulator.result["solver"] == "PolicyIteration"
    assert covers(estimate, [1.25], within=0.005)
    assert regulator.policy([0.0, 0.5, 0.9], [1.0, 0.2, -0.3])[:, 0] == pytest.approx([-1.0, -0.2, 0.3], abs=0.03)
    paths = regulator.simulate(50)
    assert paths.control.shape == (50, 16, 1)
    assert torch.allclose(paths.control[:, 4], regulator.policy(paths.t[4], paths.x[:, 4]))
    assert events(regulator.folder).Scalars("policy_value")[-1].value == pytest.approx(1.25, rel=0.01)


def test_a_poor_policy_lengthens_the_interval_on_the_better_side(regulator):
    solver = fl.load(regulator.folder / "checkpoints/last.ckpt", problem=Regulator()).solver
    with torch.no_grad():
        solver.policy.centre += 0.2
    estimate = ValueEstimator(solver.fitted(), 0, tolerance=0.01).report().as_dict()
    # A control that is 0.2 off all the way loses 0.2².
    assert estimate["policy_value"] == pytest.approx([1.29], abs=0.01)
    [answer], [(low, high)] = estimate["corrected_y0"], estimate["interval"]
    assert answer == pytest.approx(1.25, abs=0.004) and low < 1.25 < high
    assert answer - low > high - answer and high > estimate["policy_value"][0]


def test_an_error_of_u_in_a_thin_layer_of_time_is_counted(regulator, monkeypatch):
    solver = fl.load(regulator.folder / "checkpoints/last.ckpt", problem=Regulator()).solver
    values = ControlScheme._values
    monkeypatch.setattr(ControlScheme, "_values", lambda self, at, t, x: values(self, at, t, x) - 0.5 * (t < 0.9995))
    with solver.evaluating():
        path = solver.trajectory(noise_of(solver, 4096))
    residuals = path.following() - path.y + path.driver - path.martingale
    assert float(residuals.sum(0).mean()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_another_point_and_a_derivative(regulator):
    [[(low, high)]] = regulator.value_at(0.5, [2.0], 0.01)["interval"]
    assert low < 4.125 < high < low + 0.1
    [(low, high)] = regulator.sensitivity("volatility", tolerance=0.05)["interval"]
    assert low < 1.0 < high < low + 0.1


@pytest.mark.rough
def test_the_commands(cli):
    shown = cli("fit", "--model.problem", "MarketMaker", "--model.problem.time_steps", 10, "--trainer.max_steps", 5)
    assert "Policy's value" in shown.out and result()["reference"] == pytest.approx([7.715788])
    Path("points.csv").write_text("t,x\n0,2\n0.5,-1")
    cli("predict", "--ckpt_path", "last", "--points", "points.csv", "--out", "values.csv")
    written = [[float(row[f"control{index}"]) for index in (1, 2)] for row in rows("values.csv")]
    assert torch.allclose(torch.tensor(written), fl.load(LAST).policy([0, 0.5], [2, -1]))
    assert "policy.png" in cli("report", "--ckpt_path", "last", "--out", "out").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "term"), [(known.Portfolio, "jump"), (known.Quotes, "driver"), (known.Storage, "control_bounds")]
)
def test_a_known_problem_is_right_and_needs_each_term(cls, term, monkeypatch):
    problem = cls(time_steps=20)
    solution = to_tolerance(problem, 0.002 if cls is known.Portfolio else 0.02)
    [answer], [[low, high]] = (solution.result["estimate"][key] for key in ("corrected_y0", "interval"))
    assert solution.result["converged"] and high - low <= 0.04 * abs(problem.truth)
    # To three standard errors, since each kind of processor draws other paths.
    assert 1.5 * (low - answer) <= problem.truth - answer <= 1.5 * (high - answer)
    assert solution.policy(0.0, problem.initial_state)[0] == pytest.approx(problem.first, abs=0.02 * problem.size)
    still = type("Still", (cls,), {"jump": lambda self, t, x, mark: 0 * x})
    monkeypatch.setattr(budget, "_SPARE", ())
    assert (
        miss(solve((still if term == "jump" else without(cls, term))(time_steps=20), None, 40), [problem.truth]) > 0.005
    )


class TwoHills(fl.Problem):
    """The near hill is worth about 1. The far one takes a control of about 0.75 all the way, and is worth 3.4."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=25, control=fl.Maximize())

    def drift(self, t, x, y, control):
        return 4 * control

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def driver(self, t, x, y, z, jump_term, control):
        return -(control**2)

    def terminal(self, x):
        return (-4 * (x + 0.2) ** 2).exp() + 4 * (-4 * (x - 3) ** 2).exp()

    def reference(self):
        """By the Cole-Hopf transform, exp(u / e) solves the heat equation."""
        x, e = torch.linspace(-3, 6, 9001, dtype=torch.float64), 2 * 0.3**2 / 4**2
        density = torch.distributions.Normal(0.0, 0.3).log_prob(x) + math.log(1e-3)
        return [e * float((self.terminal(x) / e + density).logsumexp(0))]


@pytest.mark.slow
def test_a_far_and_higher_hill_is_found(monkeypatch):
    monkeypatch.setattr(budget, "_SPARE", ())
    found = solve(TwoHills(), None, 700).result
    assert covers(found["estimate"], found["reference"], within=0.5)
    assert found["estimate"]["policy_value"] == pytest.approx(found["reference"], rel=0.03)


@pytest.mark.slow
def test_a_run_that_stays_on_the_near_hill_is_not_converged(monkeypatch):
    monkeypatch.setattr(control_range, "_on_the_highest_hill", lambda equation, found: found)
    monkeypatch.setattr(budget, "_SPARE", ())
    found = fl.solve(TwoHills(), max_steps=150, enable_progress_bar=False, logger=False).result
    [answer], [(_, high)] = found["estimate"]["corrected_y0"], found["estimate"]["interval"]
    assert not found["converged"] and answer < 1.1 and high > 2 * answer


@pytest.mark.slow
@pytest.mark.rough
def test_lifting_the_fence_is_not_taken_for_a_blow_up(monkeypatch):
    monkeypatch.setattr(policy_iteration, "_FENCED_STEPS", 110)
    problem = draw_control_case(1018).problem
    solve(problem, None, 100)
    # A further round judges the loss by its own first steps, which are still fenced.
    solver = solve(problem, None, 170, ckpt_path="last").solver
    assert solver.pilot.beyond_a_valley and solver.recovery.returns == 0


class Consumer(fl.Problem):
    """Merton's, with the consumption as an amount. A constant one may take the wealth below zero."""

    def __init__(self):
        super().__init__(initial_state=100.0, maturity=2.0, control=fl.Maximize([0, 0], [2, math.inf]))

    def drift(self, t, x, y, control):
        return x * (0.02 + 0.04 * control[:, :1]) - control[:, 1:]

    def diffusion(self, t, x, y, control):
        return 0.3 * x * control[:, :1]

    def driver(self, t, x, y, z, jump_term, control):
        return 2 * control[:, 1:].sqrt() - 0.1 * y

    def terminal(self, x):
        return 2 * x.sqrt()

    def reference(self):
        rate = 2 * 0.1 - 0.02 - 0.04**2 / 0.3**2
        return [2 * math.sqrt(100 * (1 + (rate - 1) * math.exp(-2 * rate)) / rate)]


class Lottery(fl.Problem):
    """The control buys a small chance of a large prize. At first u fits the policy almost exactly."""

    def __init__(self):
        prize = fl.Cox(1.0, compensated=False)
        super().__init__(initial_state=0.0, time_steps=10, brownian_dim=0, jumps=prize, control=fl.Maximize(0, 1))

    def intensity(self, t, x, control):
        return 1e-3 * control * (x < 0.5)

    def driver(self, t, x, y, z, jump_term, control):
        return -(control**2)

    def terminal(self, x):
        return 1 + 999 * x

    def reference(self):
        return [1000 - 1 / (1 / 999 + 1e-6 / 4)]


@pytest.mark.slow
@pytest.mark.parametrize("cls", [Consumer, Lottery])
def test_an_awkward_start_does_no_harm(cls):
    found = to_tolerance(cls(), 0.02).result
    assert found["converged"] and covers(found["estimate"], found["reference"], within=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 7, 11])
def test_a_random_control_problem_is_right(seed):
    case = draw_control_case(seed)
    found = to_tolerance(case.problem, 0.03).result
    assert found["converged"] and covers(found["estimate"], case.truth(0.0, None).value, within=0.03)


@pytest.mark.slow
def test_a_loss_in_a_direction_without_noise_is_in_the_interval():
    """Eight states and controls, but three Brownian motions. The first short round loses 1.5%, and its gap is 0.1%."""
    case = draw_control_case(3528)
    found = fl.solve(case.problem, tolerance=0.05, seed=3528, enable_progress_bar=False, logger=False).result
    assert found["converged"] and covers(found["estimate"], case.truth(0.0, None).value, within=0.02)


def test_the_true_values_agree_with_published_ones():
    assert known.Ring().truth == pytest.approx(6.371102)
    assert known.Ring().first[:3] == pytest.approx([0.0331, 0.3111, 0.7864], abs=1e-4)
    assert sum(known.TwentyAssets().first) == pytest.approx(0.46828, abs=1e-5)
    assert fl.UncertainVolatility().reference() == pytest.approx([11.2046], abs=4e-4)
    assert fl.UncertainVolatility(side="buyer").reference() == pytest.approx([7.8158], abs=3e-4)


@pytest.mark.slow
def test_the_cross_check_sets_no_limit_to_a_free_control():
    """A cheap control and an exponential utility. With controls of at most four units, the value is 85.47."""
    assert draw_control_case(2033).truth(0.0, None).value == pytest.approx(89.06, abs=0.02)


def test_the_shipped_references_meet_closed_forms():
    call = fl.UncertainVolatility(strikes=105.0, amounts=1.0, rate=0.05).reference()
    assert call == pytest.approx(
        fl.BlackScholes(spot=100, rate=0.05, volatility=0.2, payoff=fl.Call(105)).reference(), rel=3e-5
    )
    # Merton's share is 0.06 / (3 * 0.04) = 0.5.
    [value] = fl.Portfolio(0.06, 0.2, crash_loss=0.1, crash_intensity=0, most_weight=1).reference()
    assert value == pytest.approx(-0.5 * torch.tensor(-2 * (0.02 + 0.06 * 0.5 / 2)).exp().item())
    narrowed = type("Narrowed", (fl.Portfolio,), {"control_bounds": lambda self, t, x: (0.0, 0.1)})
    assert narrowed().reference() is None
