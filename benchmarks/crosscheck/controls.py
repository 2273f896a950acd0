"""Random control problems: in one state, in units of their own, and linear-quadratic ones in several."""

import math

import numpy as np
import torch
from torch.distributions import Normal

import fbsde_lightning as fl

from .bellman import Bellman
from .differences import Truth, true_value
from .equations import drawn_from
from .riccati import backward

FEATURES = {
    "steers": {"drift": 4, "diffusion": 1.5, "both": 1.5, "jump": 1, "intensity": 1},
    "set": {"box": 4, "choices": 1, "free": 1.2, "half_line": 0.7, "narrowing": 0.8},
    "cost": {"square": 3, "absolute": 1, "none": 1, "two_wells": 0.8},
    "terminal": {"wave": 2, "square": 1, "call": 1, "capped": 1, "utility": 1, "two_hills": 2.5},
    "drift": {"constant": 2, "reverting": 2, "seasonal": 1},
    "income": {"none": 2, "wave": 1},
    "jumps": {"none": 3, "compensated": 1, "raw": 1},
    "domain": {"none": 7, "continuous": 1.5, "dated": 0.7},
    "event": {"none": 7, "payment": 1, "reset": 0.7},
}


def draw_kinds(seed):
    kinds = drawn_from(FEATURES, seed)
    if kinds["terminal"] == "two_hills":
        # Two local optima: the near hill is the lower one.
        kinds |= {"steers": "drift", "domain": "none", "event": "none"}
    if kinds["set"] in ("free", "half_line"):
        kinds |= {"cost": "square", "steers": "drift"}
    if kinds["steers"] in ("jump", "intensity") and kinds["jumps"] == "none":
        kinds["jumps"] = "raw"
    return kinds


class RandomControl(fl.Problem):
    """Its terms are written for a state s and a control a of size one. `tilt` is added to the drift of s."""

    def __init__(self, seed, tilt=0.0):
        self.kinds, self.tilt = kinds, _ = draw_kinds(seed), tilt
        random = np.random.default_rng([seed, 1])
        uniform, hills = random.uniform, kinds["terminal"] == "two_hills"
        self.level, self.strike, self.rate = uniform(-0.4, 0.4), uniform(-0.4, 0.4), uniform(0, 0.3)
        self.volatility, self.reach = (
            (uniform(0.15, 0.4), uniform(2.5, 4)) if hills else (uniform(0.4, 1), uniform(0.5, 1.5))
        )
        self.price, self.far, self.height = uniform(0.15, 0.8), uniform(1.2, 2.2), uniform(1.2, 3)
        self.low, self.high, self.jump_rate = -uniform(0.9, 2), uniform(0.9, 2), uniform(0.5, 2.5)
        self.x_unit, self.y_unit, self.a_unit = np.where(uniform(size=3) < 0.4, 10 ** uniform(-2, 3, 3), 1.0).tolist()
        self.sense, size, compensated = int(random.choice([-1, 1])), uniform(0.2, 0.5), kinds["jumps"] == "compensated"
        ends = {"free": (-math.inf, math.inf), "half_line": (0, math.inf)}.get(kinds["set"], (-1, 1))
        self.ends = tuple(self.a_unit * end for end in ends)
        box = {"choices": [-self.a_unit, 0, self.a_unit]} if kinds["set"] == "choices" else {}
        box = box or {"low": ends[0] * self.a_unit, "high": ends[1] * self.a_unit}
        jumps = [fl.CompoundPoisson(self.jump_rate, -size, compensated), fl.Cox(size / 2, compensated=compensated)]
        super().__init__(
            initial_state=0.0,
            jumps=None if kinds["jumps"] == "none" else jumps,
            control=(fl.Maximize if self.sense > 0 else fl.Minimize)(**box),
            watch={"none": None, "dated": 4, "continuous": "continuous"}[kinds["domain"]],
            events=None if kinds["event"] == "none" else [0.3, 0.7],
        )

    def steering(self, term, control):
        steers = self.kinds["steers"]
        return control / self.a_unit * (steers == term or (steers == "both" and term in ("drift", "diffusion")))

    def drift(self, t, x, y, control):
        s = x / self.x_unit
        own = {"constant": self.level, "reverting": self.level - s, "seasonal": 0.6 * (2 * math.pi * t).sin()}
        return self.x_unit * (own[self.kinds["drift"]] + self.tilt + self.reach * self.steering("drift", control))

    def diffusion(self, t, x, y, control):
        return self.x_unit * self.volatility * (1 + 0.4 * self.steering("diffusion", control))

    def jump(self, t, x, mark, control):
        return self.x_unit * mark * (1 + 0.8 * self.steering("jump", control))

    def intensity(self, t, x, control):
        return self.jump_rate * self.steering("intensity", control).exp()

    def driver(self, t, x, y, z, jump_term, control):
        a = control / self.a_unit
        costs = {"square": a**2, "absolute": a.abs() / 2, "none": 0 * a, "two_wells": (a**2 - 0.4) ** 2 + a / 10}
        income = 0.5 * (2 * x / self.x_unit + t).cos() * (self.kinds["income"] == "wave")
        return self.sense * self.y_unit * (income - self.price * costs[self.kinds["cost"]]) - self.rate * y

    def terminal(self, x):
        s = x / self.x_unit - self.strike
        reward = {
            "wave": lambda: (2 * s).sin(),
            "square": lambda: -s.square() / 3,
            "call": s.relu,
            "capped": lambda: s.clamp(0, 0.8),
            "utility": lambda: -0.3 * (-1.5 * s).exp(),
            "two_hills": lambda: (-4 * (s + 0.3) ** 2).exp() + self.height * (-6 * (s - self.far) ** 2).exp(),
        }[self.kinds["terminal"]]()
        return self.sense * self.y_unit * (1.5 + reward)

    def control_bounds(self, t, x):
        room = self.a_unit * (0.2 + (-2 * x / self.x_unit).sigmoid())
        return -math.inf, room if self.kinds["set"] == "narrowing" else math.inf

    def domain(self, t, x):
        return torch.cat([x / self.x_unit - self.low, self.high - x / self.x_unit], 1)

    def exit_value(self, t, x):
        return self.sense * self.y_unit * (1.4 + 0.3 * (x / self.x_unit).tanh())

    def event_state(self, t, x):
        return 0.4 * x + self.level * self.x_unit if self.kinds["event"] == "reset" else x

    def event_value(self, t, x, y):
        return y + self.sense * self.y_unit * 0.3 * (x / self.x_unit - self.level).clamp(0, 1)

    def far_point(self, distance):
        return 0.55, [0.3 * distance * self.x_unit]

    def truth(self, at=None):
        return true_value(self, 0.0, 2 * self.x_unit, reach=6.0, at=at and (at[0], at[1][0]), levels=4, scheme=Bellman)


def random_control(seed, tilt=0.0):
    """The problem, as a class with only the methods that it needs."""
    kinds = draw_kinds(seed)
    needs = {"jump": "jumps", "intensity": "jumps", "domain": "domain", "exit_value": "domain"}
    needs |= {"event_state": "event", "event_value": "event"}
    unused = [name for name, feature in needs.items() if kinds[feature] == "none"]
    unused += ["control_bounds"] * (kinds["set"] != "narrowing")
    return type("RandomControl", (RandomControl,), {name: getattr(fl.Problem, name) for name in unused})(seed, tilt)


class LinearQuadratic(fl.Problem):
    """The drift, the diffusion and the jumps are linear in w = (x, 1, control), and the cost is quadratic in it."""

    def __init__(self, seed, tilt=0.0):
        random = np.random.default_rng([seed, 1])
        d = int(random.choice([2, 3, 5, 8]))
        p, m = int(random.integers(1, d + 1)), int(random.integers(0, d + 2))

        def linear(*shape, of_state, constant, of_control):
            sizes = np.r_[[of_state / d**0.5] * d, constant, [of_control / p**0.5] * p]
            return torch.from_numpy(random.normal(size=(*shape, d + 1 + p)) * sizes)

        self.of_drift = linear(d, of_state=0.7, constant=0.3, of_control=1.0)
        self.of_drift[:, d] += tilt
        self.of_noise = linear(d, m, of_state=0.15, constant=0.5, of_control=0.25) / max(m, 1) ** 0.5
        self.of_jump = linear(d, of_state=0.2, constant=1.0, of_control=0.3)
        self.cost = torch.from_numpy(np.diag(np.r_[random.uniform(0, 1, d), 0, random.uniform(0.2, 1, p)]))
        self.final = torch.from_numpy(np.cov(random.normal(size=(d, 3 * d))))
        self.rate, self.jump_rate = random.uniform(0, 0.5), float(random.choice([0, 1.5]))
        shared = random.uniform(0, 0.5)
        self.correlations = shared + (1 - shared) * np.eye(m)
        self.kinds = {"controls": str(p), "brownian": str(m), "jumps": "raw" if self.jump_rate else "none"}
        super().__init__(
            initial_state=random.uniform(-1, 1, d),
            brownian_dim=m,
            correlation=self.correlations if m > 1 else None,
            jumps=fl.CompoundPoisson(self.jump_rate, Normal(0.1, 0.25), compensated=False) if self.jump_rate else None,
            control=fl.Minimize([-math.inf] * p),
        )

    def drift(self, t, x, y, control):
        return joined(x, control) @ self.of_drift.T

    def diffusion(self, t, x, y, control):
        return torch.einsum("dmw,nw->ndm", self.of_noise, joined(x, control))

    def jump(self, t, x, mark, control):
        return mark * (joined(x, control) @ self.of_jump.T)

    def driver(self, t, x, y, z, jump_term, control):
        return joined(x, control).square() @ self.cost.diag()[:, None] - self.rate * y

    def terminal(self, x):
        return (x @ self.final * x).sum(1, keepdim=True)

    def far_point(self, distance):
        return 0.55, (self.initial_state * distance).tolist()

    def truth(self, at=None):
        """u is a quadratic form in (x, 1), and the Hamiltonian one in w."""
        (t, x), d = at or (0.0, self.initial_state), self.dim
        noise, jump = self.of_noise.numpy(), self.of_jump.numpy()
        drift = self.of_drift.numpy() + 0.1 * self.jump_rate * jump

        def slope(form):
            whole, inner, moved = self.cost.numpy().copy(), form[:d, :d], form[:, :d] @ drift
            whole[: d + 1] += moved
            whole[:, : d + 1] += moved.T
            whole += np.einsum("aiv,ab,ij,bjw->vw", noise, inner, self.correlations, noise, optimize=True)
            whole += self.jump_rate * (0.1**2 + 0.25**2) * jump.T @ inner @ jump
            crossed = whole[d + 1 :, : d + 1]
            return (
                whole[: d + 1, : d + 1]
                - crossed.T @ np.linalg.solve(whole[d + 1 :, d + 1 :], crossed)
                - self.rate * form
            )

        extended = np.append(x, 1.0)
        return Truth(np.array([extended @ backward(slope, np.pad(self.final.numpy(), (0, 1)), 1 - t) @ extended]))


def joined(x, control):
    return torch.cat([x, torch.ones_like(x[:, :1]), control], 1)


def linear_quadratic(seed, tilt=0.0):
    unused = {} if LinearQuadratic(seed).jump_rate else {"jump": fl.Problem.jump}
    return type("LinearQuadratic", (LinearQuadratic,), unused)(seed, tilt)
