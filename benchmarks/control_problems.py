"""Control problems with true values, each from two methods. `first` is the best control at the start."""

import math

import torch
from torch.distributions import Normal

import fbsde_lightning as fl


class CallSpread(fl.Problem):
    truth, first, size = 11.2046, [0.2], 0.1

    def __init__(self, control=None):
        super().__init__(initial_state=100.0, control=control or fl.Maximize(0.1, 0.2))

    def diffusion(self, t, x, y, control):
        return control * x

    def terminal(self, x):
        return (x - 90).clamp(0, 20)


class LeastCallSpread(CallSpread):
    truth = 7.8158

    def __init__(self):
        super().__init__(fl.Minimize(choices=[0.1, 0.2]))


class Portfolio(fl.Problem):
    truth, first, size = -0.4699099, [0.362966], 1.0

    def __init__(self, **options):
        crashes = fl.CompoundPoisson(0.5, Normal(-0.1, 0.15))
        super().__init__(initial_state=1.0, jumps=crashes, control=fl.Maximize(0, 1), **options)

    def drift(self, t, x, y, control):
        return x * (0.02 + 0.06 * control)

    def diffusion(self, t, x, y, control):
        return 0.2 * control * x

    def jump(self, t, x, mark, control):
        return control * x * mark.expm1()

    def terminal(self, x):
        return -0.5 / x**2


class TwentyAssets(fl.Problem):
    truth, size = -0.4632287, 0.075

    def __init__(self):
        i = torch.arange(1, 21, dtype=torch.float64)
        self.beta, self.own = 0.5 + (i - 1) / 19, 0.3 + 0.1 * i.cos()
        self.premium = 0.06 * self.beta + 0.015 * (2 * i).sin()
        self.crashes = [(0.25, 0.05), (0.15, 0.15), (0.10, 0.30)]
        jumps = [fl.CompoundPoisson(rate, size) for rate, size in self.crashes]
        super().__init__(initial_state=1.0, brownian_dim=21, jumps=jumps, control=fl.Maximize([0] * 20, 0.075))

    def drift(self, t, x, y, control):
        return x * (0.02 + control @ self.premium[:, None])

    def diffusion(self, t, x, y, control):
        return (x * torch.cat([0.15 * control @ self.beta[:, None], control * self.own], 1))[:, None]

    def jump(self, t, x, mark, control):
        return -x * (control @ self.beta[:, None]) * mark

    def terminal(self, x):
        return -0.5 / x**2

    @property
    def first(self):
        """The weights are constant, and maximise the growth of the certainty equivalent."""
        from scipy.optimize import minimize

        beta, own, premium = (field.numpy() for field in (self.beta, self.own, self.premium))

        def loss(a):
            crashes = sum(rate * (((1 - a @ beta * e) ** -2 - 1) / 2 - a @ beta * e) for rate, e in self.crashes)
            return 1e3 * (1.5 * ((0.15 * a @ beta) ** 2 + ((a * own) ** 2).sum()) + crashes - a @ premium)

        return minimize(loss, [0.03] * 20, bounds=[(0, 0.075)] * 20, tol=1e-14).x.tolist()


class Ring(fl.Problem):
    """Linear-quadratic, with the control in the drift, the diffusion and the jumps."""

    def __init__(self, dim=10):
        i = torch.arange(1, dim + 1, dtype=torch.float64)
        self.weights = 2 * i / dim
        jumps = [fl.CompoundPoisson(2 / 3, -1.0), fl.CompoundPoisson(4 / 3, 0.5)]
        super().__init__(initial_state=i.cos(), jumps=jumps, control=fl.Minimize([-math.inf] * dim))

    def drift(self, t, x, y, control):
        return -0.2 * x + 0.6 * x.roll(-1, 1) + control

    def diffusion(self, t, x, y, control):
        return 0.3 + 0.5 * control

    def jump(self, t, x, mark, control):
        return (0.2 + 0.5 * control) * mark

    def driver(self, t, x, y, z, jump_term, control):
        return (self.weights * x**2 + control**2 / 2).sum(1, keepdim=True)

    def terminal(self, x):
        return x.square().sum(1, keepdim=True) / 2

    def _by_riccati(self):
        """u = x P x + 2 q x + r. The jumps' variance adds up to one in a unit of time."""
        import numpy as np
        from scipy.integrate import solve_ivp

        d, start = self.dim, self.initial_state.numpy()
        pull, ones = -0.2 * np.eye(d) + 0.6 * np.roll(np.eye(d), 1, 1), np.ones(d)

        def terms(state):
            p, q = state[: d * d].reshape(d, d), state[d * d : -1]
            curvature = np.eye(d) / 2 + np.diag(np.diag(p)) / 4 + p / 4
            return p, q, curvature, q + 0.15 * np.diag(p) + 0.1 * p @ ones

        def backward(_, state):
            p, q, curvature, offset = terms(state)
            gain, rest = np.linalg.solve(curvature, p), np.linalg.solve(curvature, offset)
            of_p = np.diag(self.weights.numpy()) + p @ pull + pull.T @ p - p @ gain
            return [*of_p.ravel(), *(pull.T @ q - p @ rest), 0.09 * p.trace() + 0.04 * p.sum() - offset @ rest]

        final = [*(np.eye(d) / 2).ravel(), *np.zeros(d + 1)]
        state = solve_ivp(backward, (0, 1), final, rtol=1e-10, atol=1e-12).y[:, -1]
        p, q, curvature, offset = terms(state)
        return start @ p @ start + 2 * q @ start + state[-1], -np.linalg.solve(curvature, p @ start + offset)

    truth = property(lambda self: float(self._by_riccati()[0]))
    first = property(lambda self: self._by_riccati()[1].tolist())
    size = property(lambda self: max(map(abs, self.first)))


class Ring50(Ring):
    def __init__(self):
        super().__init__(50)


class Quotes(fl.Problem):
    truth, first, size = 7.715788, [1.21621, 0.33022], 5.0

    def __init__(self, **options):
        trades = [fl.Cox(1.0, compensated=False), fl.Cox(-1.0, compensated=False)]
        super().__init__(initial_state=2.0, jumps=trades, control=fl.Maximize([-1, -1], 4), **options)

    def intensity(self, t, x, source, control):
        has_room = x < 5 if source == 0 else x > -5
        return 20 * torch.exp(-1.5 * control[:, source, None]) * has_room

    def driver(self, t, x, y, z, jump_term, control):
        return sum(self.intensity(t, x, side, control) * control[:, side, None] for side in (0, 1)) - 0.5 * x**2

    def terminal(self, x):
        return -0.2 * x**2


class Storage(fl.Problem):
    """The state is the price and the stock. The true value is known to 0.002."""

    truth, first, size = 20.823, [2.0], 4.0

    def __init__(self, **options):
        super().__init__(initial_state=[45.0, 0.25], brownian_dim=1, control=fl.Maximize(-2, 2), **options)

    def drift(self, t, x, y, control):
        return torch.cat([4 * (50 - x[:, :1]), control], 1)

    def diffusion(self, t, x, y):
        return x.new_tensor([[30.0], [0.0]]).expand(len(x), -1, -1)

    def driver(self, t, x, y, z, jump_term, control):
        return -control * x[:, :1] - 2 * control.abs()

    def terminal(self, x):
        return 50 * x[:, 1:]

    def control_bounds(self, t, x):
        stock = x[:, 1:]
        return -2.0 * (stock > 0), 2.0 * (stock < 1)
