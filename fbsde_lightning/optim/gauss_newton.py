"""The Levenberg-Marquardt method, for a small network whose residuals are smooth and free of noise."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..networks.perceptron import Perceptron

# The damping falls after a step that lowers the loss, and rises before another try if it does not.
_FALL, _RISE, _TRIES = 3.0, 5.0, 4
# Under this share of the loss, a step would fit the points at hand and not the equation.
_LEAST_DAMPING = 0.001
# The share of a cycle over which the steps shrink.
_SHRINKING = 0.3
# The share of the earlier points' weight that each step keeps, once the first long steps have been taken.
_MEMORY, _STEPS_TO_SETTLE = 0.7, 40


class LeastSquares(NamedTuple):
    """The loss is the sum of the squared residuals."""

    residuals: Tensor
    """(rows,)"""
    jacobian: Tensor
    """(rows, weights)"""
    loss_again: Callable[[], float]
    """On the same points, at the present weights."""


def linearise(network: Perceptron, residuals: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
    """The residuals (n, k) as one column, and their Jacobian in the network's weights.

    A row may call the network at many points, but at none that another row uses. So one backward pass gives all the
    rows' derivatives in each layer's outputs, and a row of the Jacobian sums input ⊗ derivative over its points.
    """
    with torch.enable_grad(), network.recording() as calls:
        found, rows = residuals(), []
        outputs = [output for call in calls for _, output in call]
        for column in found.T:
            slopes = iter(torch.autograd.grad(column.sum(), outputs, retain_graph=True, materialize_grads=True))
            by_call = [[(inputs, next(slopes)) for inputs, _ in call] for call in calls]
            rows.append(torch.cat([_of_layer(layer, len(found)) for layer in zip(*by_call, strict=True)], 1))
    return found.detach().T.flatten().double(), torch.cat(rows).double()


def _of_layer(calls: Iterable[tuple[Tensor, Tensor]], rows: int) -> Tensor:
    inputs, slopes = (torch.cat(field).unflatten(0, (-1, rows)) for field in zip(*calls, strict=True))
    of_weights = inputs.permute(1, 2, 0) @ slopes.transpose(0, 1)
    return torch.cat([of_weights.flatten(1), slopes.sum(0)], 1)


def step_settings(step: int, first: int, last: int) -> dict[str, float]:
    """Whole steps at first. The last ones shrink, so that the weights end as a mean over several sets of points."""
    length = min(1.0, (last - step) / (_SHRINKING * max(last - first, 1)))
    return {"lr": length, "memory": _MEMORY * min((step - first) / _STEPS_TO_SETTLE, 1.0)}


class GaussNewton(torch.optim.Optimizer):
    """Its closure must add to `problems`, in place of gradients.

    A step is also held back from changing the residuals at earlier steps' points, as in recursive least squares.
    Otherwise it would undo the fit in any region that the present points happen to miss, such as after several jumps.

    Attributes:
        gather: Joins the rows of all the ranks.
    """

    def __init__(self, network: Perceptron) -> None:
        super().__init__(network.layers, {"lr": 1.0, "damping": 1.0, "memory": 0.0})
        self.problems: list[LeastSquares] = []
        self.gather: Callable[[Tensor], Tensor] = lambda rows: rows

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        returned = None if closure is None else closure()
        problems, self.problems = self.problems, []
        with torch.no_grad():
            self._update(problems)
        return returned

    def _update(self, problems: list[LeastSquares]) -> None:
        residuals = self.gather(torch.cat([problem.residuals for problem in problems]))
        jacobian = self.gather(torch.cat([problem.jacobian for problem in problems]))
        [group], loss = self.param_groups, float(residuals.square().sum())
        # Of the two equal forms of the normal equations, the smaller.
        few_rows = len(jacobian) < jacobian.shape[1]
        gram = jacobian @ jacobian.T if few_rows else jacobian.T @ jacobian
        right = residuals if few_rows else jacobian.T @ residuals
        # In the group, since torch would round the state to the weights' precision when it is loaded.
        if not few_rows and "gram" in group:
            gram += group["memory"] * group["gram"].to(gram)
        start = [weights.clone() for weights in group["params"]]
        for _ in range(_TRIES):
            damping = max(group["damping"], _LEAST_DAMPING * loss)
            factor, failed = torch.linalg.cholesky_ex(gram + damping * torch.eye(len(gram)).to(gram), upper=True)
            solved = torch.cholesky_solve(right[:, None], factor, upper=True)[:, 0]
            change = jacobian.T @ solved if few_rows else solved
            self._move(start, change)
            after = self.gather(residuals.new_tensor([problem.loss_again() for problem in problems])).sum()
            if not failed and after < loss:
                group.update({"damping": damping / _FALL} | ({} if few_rows else {"gram": gram}))
                self._move(start, change * group["lr"])
                return
            group["damping"] = min(damping * _RISE, 1e12)
        self._move(start, torch.zeros_like(jacobian[0]))

    def _move(self, start: list[Tensor], change: Tensor) -> None:
        pieces = change.split([weights.numel() for weights in start])
        for weights, old, piece in zip(self.param_groups[0]["params"], start, pieces, strict=True):
            weights.copy_(old - piece.view_as(old))
