"""What a small move of X at the end of a step is worth, which tells how errors in Y and Z act through X."""

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.equation import Equation
from ..solvers.assembly import ValueOfState
from ..solvers.base import Solver
from ..solvers.trajectory import Trajectory


def holding_means(equation: Equation) -> Equation:
    """The equation in which derivatives see one player's own effect alone."""
    group = equation.population
    return equation if group is None else equation.with_population(group._replace(held=True))


def worth(equation: Equation, own: Tensor, of_mean: Tensor | None, x: Tensor) -> Tensor:
    """(n, k): the linear function of x with these slopes (n, k, d), in x itself and in its group's mean."""
    value = (own * x.unsqueeze(1)).sum(2)
    if of_mean is None or equation.population is None:
        return value
    return value + (of_mean * equation.population.average(x).unsqueeze(1)).sum(2)


class Critic:
    """∇u from the martingale network, or else from the value network, or else from the equation's own Jacobians."""

    def __init__(self, solver: Solver, path: Trajectory) -> None:
        self._solver, self._times = solver, path.equation.times
        hedges = solver.martingale is not None and solver.martingale.has_gradient and solver.pilot.gradient_known
        self._from_hedge = hedges and path.equation.mean_field is None
        self._from_value = path.y_without_levels is not None and path.equation.mean_field is None
        self._by_date = None if self._from_hedge or self._from_value else _riccati(path)

    def __call__(self, equation: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The slopes (n, k, d) in x, and in the mean of x if there is a mean field."""
        solver = self._solver
        if self._by_date is not None:
            own, total = self._by_date[:, torch.searchsorted(self._times, t[:, 0].contiguous(), right=True).clamp(
                max=len(self._times) - 1
            )]  # fmt: skip
            return own, None if equation.mean_field is None else total - own
        if not self._from_hedge:
            return ValueOfState(solver.inputs, solver.value).gradient(equation, t, x), None
        assert solver.martingale is not None
        gradient = solver.martingale.gradient(solver.martingale.weights(equation, t, x, solver.inputs(equation, t, x)))
        assert gradient is not None
        return gradient, None


def _riccati(path: Trajectory) -> Tensor:
    """(2, steps + 1, k, d): the slopes of u if the equation were linear, with each date's mean Jacobians.

    The first is for a move of one player, and the second for a move of all. Without a mean field they are the same.
    """
    views = [holding_means(path.equation), path.equation][: 1 + (path.equation.mean_field is not None)]
    found = [torch.stack([slopes(view.terminal, path.x[-1])[0].mean(0) for view in views])]
    steps = list(zip(path.noise.by_date(), *(view.by_step() for view in views), strict=True))
    for date, (noise, *on_step) in reversed(list(enumerate(steps))):
        t, z, jump_term, own = path.t[date], path.z[date], path.jump_term[date], found[-1][0]
        of_mean, earlier = found[-1][-1] - own, []
        for view in on_step:

            def target(x: Tensor, y: Tensor) -> Tensor:
                landed = view.step(t, x, y, z, noise.brownian, noise.jumps)  # noqa: B023
                return worth(view, own, of_mean, landed) + view.driver(t, x, y, z, jump_term) * view.dt  # noqa: B023

            by_x, by_y = (jacobian.mean(0) for jacobian in slopes(target, path.x[date], path.y[date]))
            earlier.append(torch.linalg.solve(torch.eye(len(by_y)).to(by_y) - by_y, by_x))
        found.append(torch.stack(earlier))
    return torch.stack(found[::-1], 1).expand(2, -1, -1, -1)
