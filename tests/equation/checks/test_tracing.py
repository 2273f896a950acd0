"""What tracing says of a function must hold at every input."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import fbsde_lightning as fl
from fbsde_lightning.equation.checks.forms import form_of, functions_of_the_mark
from fbsde_lightning.equation.checks.tracing import AFFINE, CONSTANT, NONLINEAR
from fbsde_lightning.equation.coefficients import Point

POINT = Point(torch.zeros(4, 1), torch.ones(4, 2), torch.ones(4, 1), torch.ones(4, 1, 2), torch.ones(4, 1))


def holder(**methods):
    return type("Mine", (), methods)()


def written_in_place(self, t, x, y, z, g):
    result = torch.zeros_like(x)
    view = result[:, 1:]
    view[x[:, 0] > 9] = y[x[:, 0] > 9] ** 2
    return result[:, 1:]


def behind_an_if(self, t, x, y, z, g):
    return y**2 if x.max() > 9 else y


def behind_a_length(self, t, x, y, z, g):
    return z[:, 0, :1] if len(x[x > 9]) else x[:, :1]


def through_numpy(self, when, state, value, slope, term):
    return torch.from_numpy(special.erf(state.numpy()[:, :1])) * value


@pytest.mark.filterwarnings("ignore:The reduce argument")
@pytest.mark.parametrize(
    ("driver", "reads", "degree"),
    [
        (lambda self, t, x, y, z, g: torch.zeros_like(y) + 0 * z[:, 0, :1] ** 2, "", CONSTANT),
        (lambda self, t, x, y, z, g: x[:, :1].sin() * y / (2 + t) - g, "t x y jump_term", AFFINE),
        (lambda self, t, x, y, z, g: torch.einsum("nkm,nm->nk", z, x.exp()), "x z", AFFINE),
        (lambda self, t, x, y, z, g: torch.where(x[:, :1] > 9, y, -y), "x y", AFFINE),
        (lambda self, t, x, y, z, g: torch.where(x[:, :1] > 9, y * y, y), "x y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.where(y > 9, x[:, :1], t), "t x y", NONLINEAR),
        (lambda self, t, x, y, z, g: (x[:, :1] - 9).relu() * z.square().sum(2), "x z", NONLINEAR),
        (lambda self, t, x, y, z, g: y * g, "y jump_term", NONLINEAR),
        (lambda self, t, x, y, z, g: 1 / y, "y", NONLINEAR),
        (lambda self, t, x, y, z, g: y.long().float(), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: y.detach().data.abs(), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.tensor([[row[0]] for row in y]).abs(), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.tensor(np.abs(y.tolist())), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.distributions.Normal(x[:, :1], 1.0).cdf(t) * y, "t x y", AFFINE),
        (lambda self, t, x, y, z, g: torch.asarray([[a * a] for a in y[:, 0]]), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.stack([torch.full((1,), a * a) for a in y[:, 0]]), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: torch.stack([torch.ones(5, 1)[i] for i in y[:, 0].long()]), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: y.clone().apply_(abs), "y", NONLINEAR),
        (lambda self, t, x, y, z, g: y.scatter(1, torch.zeros(4, 1).long(), y, reduce="multiply"), "y", NONLINEAR),
        (written_in_place, "x y", NONLINEAR),
        (behind_an_if, "x y", NONLINEAR),
        (behind_a_length, "x z", NONLINEAR),
        (through_numpy, "x y", NONLINEAR),
    ],
)
def test_the_form_of_a_driver(driver, reads, degree):
    form = form_of(holder(driver=driver), "driver", POINT)
    assert (form.reads, form.degree) == (set(reads.split()), degree)


@pytest.mark.parametrize(
    ("drift", "steps"),
    [(lambda x: x.abs() + x.clamp(max=9), False), (lambda x: (x > 9) * 1.0, True), (lambda x: x.floor(), True)],
)
def test_a_step_in_the_state_is_found_wherever_it_lies(drift, steps):
    assert ("x" in form_of(holder(drift=lambda self, t, x, y: drift(x)), "drift", POINT).switches) == steps


@pytest.mark.parametrize(
    ("compared", "steps"),
    [(lambda x: x[:, 1:], False), (lambda x: 2 * x.T[1, :, None], False), (lambda x: x[:, :1], True), (abs, True)],
)
def test_a_step_along_a_held_component_does_not_count(compared, steps):
    problem = holder(drift=lambda self, t, x, y: x * (compared(x) > 9))
    assert ("x" in form_of(problem, "drift", POINT, held=torch.tensor([False, True])).switches) == steps


UNARY = [torch.neg, torch.sin, torch.relu, lambda a: 2 * a, lambda a: a.flip(1), lambda a: a.sum(1, True).expand(-1, 2)]
BINARY = [torch.add, torch.mul, torch.maximum, lambda a, b: torch.where(a > 1, b, -b), lambda a, b: a / (2 + b.cos())]
EXPRESSIONS = st.recursive(
    st.sampled_from([lambda x, y: x, lambda x, y: y]),
    lambda inner: (
        st.builds(lambda f, a: lambda x, y: f(a(x, y)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda x, y: f(a(x, y), b(x, y)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


@given(EXPRESSIONS)
def test_a_traced_degree_holds_far_from_the_traced_rows(expression):
    form = form_of(holder(drift=lambda self, t, x, y: expression(x, y)), "drift", POINT._replace(y=POINT.x))
    x, first, second = 3 * torch.randn(3, 200, 2, dtype=torch.float64)
    ends, middle = (expression(x, first), expression(x, second)), expression(x, (first + second) / 2)
    assert form.degree > CONSTANT or torch.equal(*ends)
    assert form.degree > AFFINE or torch.allclose(sum(ends) / 2, middle)
    assert "x" in form.reads or torch.equal(expression(first, x), expression(second, x))


def test_a_jump_is_a_sum_of_functions_of_its_mark_or_is_known_not_to_be():
    marks = torch.linspace(-1, 1, 9)[:, None]
    far = holder(jump=lambda self, t, x, mark: x * mark + (x > 9) * mark.square())
    basis = functions_of_the_mark(far, POINT, marks, None)
    assert torch.linalg.matrix_rank(torch.cat([basis, marks, marks.square(), marks**0], 1)) == 3
    assert torch.linalg.matrix_rank(basis) == 3
    assert functions_of_the_mark(holder(jump=lambda self, t, x, mark: x.minimum(mark)), POINT, marks, None) is None


class FarControl(fl.Problem):
    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def drift(self, t, x, y, z):
        return torch.where(x > 50, z[:, 0], 0)

    def terminal(self, x):
        return x


def test_a_dependence_that_no_path_shows_counts_but_leaves_the_networks_as_they_were():
    pilot = fl.SumLocalReg(FarControl(initial_state=0.0, time_steps=2)).pilot
    assert pilot.dependence.forward_uses_z
    assert not pilot.observed.forward_uses_z and pilot.shares is None


class ColumnByColumn(fl.Problem):
    def jump(self, t, x, mark):
        move = torch.zeros_like(x)
        move[:, 0] = mark[:, 0] ** 2
        move[:, 1] = 0.1 * x[:, 1] * mark[:, 0]
        return move

    def terminal(self, x):
        return x[:, :1]


def test_a_jump_that_is_written_column_by_column_has_its_whole_compensator():
    problem = ColumnByColumn(
        initial_state=[1.0, 1.0], jumps=fl.CompoundPoisson(2.0, torch.distributions.Normal(0, 0.5))
    )
    [source] = fl.Global(problem).equation.sources
    assert source.compensator(POINT)[0].tolist() == pytest.approx([0.5, 0], abs=1e-4)
