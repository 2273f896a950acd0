"""Random equations in several states whose solutions follow from Riccati's equations. `tilt` is added to a drift."""

import numpy as np
import torch
from scipy import integrate
from torch.distributions import Exponential, Normal

import fbsde_lightning as fl

from .differences import Truth


def backward(slope, terminal, time_left):
    """The solution of d state / d(time left) = slope(state)."""

    def flat_slope(_, state):
        return slope(state.reshape(terminal.shape)).ravel()

    solution = integrate.solve_ivp(flat_slope, (0, time_left), terminal.ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    assert solution.success
    return solution.y[:, -1].reshape(terminal.shape)


class Regulator(fl.Problem):
    """The HJB equation of linear dynamics with raw jumps, and quadratic costs. The control acts as the noise does."""

    def __init__(self, seed, tilt=0.0):
        random = np.random.default_rng([seed, 1])
        d = int(random.choice([2, 3, 5, 8, 12, 20]))
        m, self.tilt = int(random.choice([d, max(d // 2, 1)])), tilt
        self.matrix = torch.from_numpy(0.7 * random.normal(size=(d, d)) / d**0.5 - 0.5 * np.eye(d))
        self.sigma = torch.from_numpy(0.6 * random.normal(size=(d, m)) / m**0.5)
        self.cost = torch.from_numpy(np.cov(random.normal(size=(d, 3 * d))) / d)
        self.axis = torch.from_numpy(random.normal(size=d))
        self.strength, self.rate = random.uniform(0.3, 1.5), random.uniform(0.3, 2)
        self.kinds = {"rank": str(m)}
        jumps = fl.CompoundPoisson(self.rate, Normal(0.1, 0.25), compensated=False)
        super().__init__(initial_state=random.uniform(0.3, 1, d), time_steps=24, brownian_dim=m, jumps=jumps)

    def drift(self, t, x, y):
        return x @ self.matrix.T + self.tilt

    def diffusion(self, t, x, y):
        return self.sigma.expand(len(x), -1, -1)

    def jump(self, t, x, mark):
        return mark * self.axis

    def driver(self, t, x, y, z, jump_term):
        return self.terminal(x) - self.strength / 2 * z.square().sum(2)

    def terminal(self, x):
        return (x @ self.cost * x).sum(1, keepdim=True)

    def far_point(self, distance):
        return 0.55, (self.initial_state + distance * self.axis / self.axis.norm()).tolist()

    def truth(self, at=None):
        """u is a quadratic form in (x, 1)."""
        (t, x), d, axis = at or (0.0, self.initial_state), self.dim, self.axis.numpy()
        drift, diffusion, jumps, cost = np.zeros((4, d + 1, d + 1))
        drift[:d] = np.column_stack([self.matrix, self.tilt + 0.1 * self.rate * axis])
        diffusion[:d, :d], cost[:d, :d] = self.sigma @ self.sigma.T, self.cost
        jumps[:d, :d] = self.rate * (0.1**2 + 0.25**2) * np.outer(axis, axis)

        def slope(form):
            change = form @ drift + drift.T @ form - 2 * self.strength * form @ diffusion @ form + cost
            change[-1, -1] += np.sum((diffusion + jumps) * form)
            return change

        extended = np.append(x, 1.0)
        return Truth(np.array([extended @ backward(slope, cost, 1 - t) @ extended]))


class Affine(fl.Problem):
    """Square-root factors that feed each other and excite their own jumps. They set the discount and a variance."""

    def __init__(self, seed, tilt=0.0):
        random = np.random.default_rng([seed, 1])
        n, self.tilt = int(random.choice([1, 2, 3, 5, 9])), tilt
        feeding = random.uniform(0, 1, (n, n)) * (1 - np.eye(n)) / n
        self.matrix = torch.from_numpy(feeding - np.diag(random.uniform(1, 4, n)))
        self.inflow, self.volatility = (torch.from_numpy(random.uniform(*ends, n)) for ends in ((0.3, 1), (0.3, 0.9)))
        self.discount, self.excitement = (torch.from_numpy(random.uniform(0, most, n) / n) for most in (1, 3))
        self.leverage, self.power = random.uniform(-0.8, 0.5), random.uniform(-1, 1)
        self.kinds = {"factors": str(n)}
        correlation = np.eye(n + 1)
        correlation[0, -1] = correlation[-1, 0] = self.leverage
        start, jumps = [*random.uniform(0.1, 0.6, n), 0.0], fl.Cox(Exponential(4.0), compensated=False)
        super().__init__(initial_state=start, time_steps=24, correlation=correlation.tolist(), jumps=jumps)

    def drift(self, t, x, y):
        return torch.nn.functional.pad(self.inflow + self.tilt + x[:, :-1] @ self.matrix.T, (0, 1))

    def diffusion(self, t, x, y):
        roots = x[:, :-1].relu().sqrt()
        return torch.cat([self.volatility * roots, 0.6 * roots[:, :1]], 1)

    def intensity(self, t, x):
        return x[:, :-1].relu() @ self.excitement[:, None]

    def jump(self, t, x, mark):
        return torch.cat([mark, 0 * x[:, 2:], -mark], 1)

    def driver(self, t, x, y, z, jump_term):
        return -(x[:, :-1] @ self.discount[:, None]) * y

    def terminal(self, x):
        return (self.power * x[:, -1:] - x[:, :1]).exp()

    def far_point(self, distance):
        return 0.55, (self.initial_state + 0.3 * distance).tolist()

    def truth(self, at=None):
        """log u is linear in (factors, 1), beside the power of the last state."""
        (t, x), power, first = at or (0.0, self.initial_state), self.power, np.eye(self.dim - 1)[0]
        volatility, excitement, discount = self.volatility.numpy(), self.excitement.numpy(), self.discount.numpy()

        def slope(state):
            loads = state[:-1]
            change = loads @ self.matrix.numpy() + (volatility * loads) ** 2 / 2 - discount
            change += first * (0.18 * power**2 + 0.6 * power * self.leverage * volatility[0] * loads[0])
            change += excitement * (4 / (4 - loads[0] + power) - 1)
            return np.append(change, loads @ (self.inflow.numpy() + self.tilt))

        state = backward(slope, np.append(-first, 0.0), 1 - t)
        return Truth(np.exp([state @ np.append(np.asarray(x)[:-1], 1.0) + power * float(x[-1])]))


class Crowd(fl.Problem):
    """A linear mean-field game, in which Y steers X. The players may share a Brownian motion."""

    def __init__(self, seed, tilt=0.0):
        random = np.random.default_rng([seed, 1])
        d, self.tilt, common = int(random.choice([2, 3])), tilt, bool(random.integers(2))
        self.matrix = torch.from_numpy(random.uniform(0, 0.4, (d, d)) - 0.6 * np.eye(d))
        self.cost, self.herding = (torch.from_numpy(np.eye(d) * size + random.uniform(0, 0.2)) for size in (0.6, 0.3))
        self.steering, self.pull = random.uniform(0.3, 1), random.uniform(-0.5, 0.5)
        self.kinds = {"common": "brownian" if common else "none"}
        field = fl.MeanField(common_brownian=[0] * common)
        super().__init__(initial_state=random.uniform(0.7, 1.3, d), time_steps=20, value_dim=d, mean_field=field)

    def drift(self, t, x, y, mean):
        return x @ self.matrix.T + self.pull * mean.roll(1, 1) - self.steering * y + self.tilt

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.4)

    def driver(self, t, x, y, z, jump_term, mean):
        return x @ self.cost + mean @ self.herding

    def terminal(self, x):
        return x @ self.cost

    def far_point(self, distance):
        return None

    def truth(self, at=None):
        """All start alike, so Y0 is the mean of Y, which is linear in (the mean of X, 1)."""
        d = self.dim
        drift, cost, terminal = np.zeros((d + 1, d + 1)), np.zeros((d, d + 1)), np.zeros((d, d + 1))
        drift[:d] = np.column_stack([self.matrix.numpy() + self.pull * np.roll(np.eye(d), 1, 0), [self.tilt] * d])
        cost[:, :d], terminal[:, :d] = self.cost + self.herding, self.cost
        form = backward(lambda form: form @ drift - self.steering * form[:, :d] @ form + cost, terminal, 1.0)
        return Truth(form @ np.append(self.initial_state, 1.0))
