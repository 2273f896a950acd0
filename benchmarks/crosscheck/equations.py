"""Random equations in one state. X, Y and the horizon are of size one, until a disguise changes that."""

import math

import numpy as np
import torch
from torch.distributions import Exponential, Normal, Pareto

import fbsde_lightning as fl

from .differences import true_value

# For each feature, its kinds and how often each is drawn.
FEATURES = {
    "drift": {"constant": 3, "reverting": 3, "stiff": 1, "kinked": 1, "stepped": 1, "seasonal": 1},
    "diffusion": {"constant": 4, "smooth": 3, "kinked": 1, "stepped": 1.5, "dated": 1},
    "terminal": {"wave": 2, "square": 1, "call": 2, "put": 2, "capped": 1.5, "digital": 1.5},
    "jumps": {"none": 6, "normal": 2, "frequent": 1, "rare": 1.2, "heavy": 1.2, "cox": 1.2},
    "driver": {"discount": 4, "income": 1, "kink": 1, "logistic": 1, "linear_z": 1, "absolute_z": 1, "square_z": 1},
    "jump_driver": {"none": 3, "linear": 1.5, "curved": 0.7},
    "coupling": {"none": 8, "drift_y": 1, "diffusion_y": 1, "drift_z": 0.7},
    "exercise": {"none": 7, "bermudan": 1, "american": 1.5},
    "domain": {"none": 7, "continuous": 1.5, "dated": 1.2},
    "event": {"none": 12, "coupon": 1, "reset": 1, "call": 0.7, "game": 0.5, "swing": 0.7},
}


def drawn_from(features, seed):
    random = np.random.default_rng([seed, 0])
    return {
        name: str(random.choice(list(odds), p=np.array(list(odds.values())) / sum(odds.values())))
        for name, odds in features.items()
    }


def draw_kinds(seed):
    """A kind for each feature, without the combinations that have no finite or no defined answer."""
    kinds = drawn_from(FEATURES, seed)
    if kinds["jumps"] in ("none", "rare", "heavy"):
        kinds["jump_driver"] = "none"
    if kinds["jumps"] in ("rare", "heavy"):
        # Their Y reaches hundreds, where a square in the driver explodes.
        kinds["driver"] = {"logistic": "kink", "square_z": "absolute_z"}.get(kinds["driver"], kinds["driver"])
    if kinds["jumps"] == "heavy" and kinds["terminal"] == "square":
        kinds["terminal"] = "call"
    if kinds["event"] == "swing":
        kinds["exercise"] = "none"
    return kinds


class RandomEquation(fl.Problem):
    """The equation that a seed names. `kinds` replaces some of its features, and `tilt` is added to the drift."""

    def __init__(self, seed, kinds=None, tilt=0.0):
        self.kinds, self.tilt = draw_kinds(seed) | (kinds or {}), tilt
        uniform = np.random.default_rng([seed, 1]).uniform
        self.level, self.volatility, self.strike = uniform(-0.4, 0.4), uniform(0.5, 1.1), uniform(-0.4, 0.4)
        self.strength, self.rate, self.floor = uniform(0.4, 1.0), uniform(0.0, 0.3), uniform(0.0, 0.3)
        self.low, self.high, self.switch = -uniform(0.9, 2.0), uniform(0.9, 2.0), round(uniform(0.2, 0.8), 2)
        self.jump_size, self.jump_rate = uniform(0.2, 0.6), uniform(0.5, 2.5)
        self.rare_rate, self.tail_index = 10 ** uniform(-6, -3), uniform(1.4, 2.5)
        self.periods = int(uniform(3, 13))
        super().__init__(initial_state=0.0, jumps=self.jump_law(), **self.schedule(1.0, self.periods))

    def truth(self, at=None):
        return true_value(self, 0.0, 1.0, reach=3000.0 if self.kinds["jumps"] == "heavy" else 40.0, at=at)

    def schedule(self, maturity, periods):
        """The arguments of `Problem` that concern time."""
        kinds = self.kinds
        listed = {"maturity": maturity, "time_steps": periods if kinds["domain"] == "dated" else 24}
        listed["value_dim"] = 2 if kinds["event"] == "swing" else 1
        listed["exercise"] = {"none": None, "bermudan": periods, "american": "american"}[kinds["exercise"]]
        listed["watch"] = {"none": None, "dated": periods, "continuous": "continuous"}[kinds["domain"]]
        listed["dates"] = [self.switch * maturity] * (kinds["diffusion"] == "dated")
        if kinds["event"] != "none":
            listed["events"] = [maturity * share for share in (0.25, 0.5, 0.75)]
        return listed

    def jump_law(self, factor=1.0):
        """With its rate times `factor`."""
        size, rate = torch.tensor(self.jump_size, dtype=torch.float64), self.jump_rate * factor
        return {
            "none": lambda: None,
            "normal": lambda: fl.CompoundPoisson(rate, Normal(-size / 2, size)),
            "frequent": lambda: fl.CompoundPoisson(3 * rate, self.jump_size / 2),
            "rare": lambda: fl.CompoundPoisson(self.rare_rate * factor, -20.0),
            "heavy": lambda: fl.CompoundPoisson(rate, Pareto(size / 3, self.tail_index)),
            "cox": lambda: fl.Cox(Exponential(1.5 / size)),
        }[self.kinds["jumps"]]()

    def intensity(self, t, x):
        return 2 * self.jump_rate * (-x).sigmoid()

    def drift(self, t, x, y, z):
        own = {
            "constant": lambda: self.level + 0 * x,
            "reverting": lambda: 2 * self.strength * (self.level - x),
            "stiff": lambda: 12 * self.strength * (self.level - x),
            "kinked": lambda: self.level - self.strength * x.relu(),
            "stepped": lambda: -self.strength * (x - self.level).sign(),
            "seasonal": lambda: self.strength * (2 * math.pi * t).sin() - x / 2,
        }[self.kinds["drift"]]() + self.tilt
        if self.kinds["coupling"] == "drift_y":
            return own - self.strength * y[:, :1].tanh()
        return own - self.strength * z[:, 0].tanh() / 2 if self.kinds["coupling"] == "drift_z" else own

    def diffusion(self, t, x, y):
        shape = {
            "constant": lambda: 1 + 0 * x,
            "smooth": lambda: 1 + 0.4 * x.sin(),
            "kinked": lambda: 0.7 + 0.5 * x.abs().clamp(max=1.5),
            "stepped": lambda: 0.6 + 0.6 * (x < self.level / 2).to(x.dtype),
            "dated": lambda: 0.6 + 0.7 * (t >= self.switch).to(x.dtype),
        }[self.kinds["diffusion"]]()
        if self.kinds["coupling"] == "diffusion_y":
            shape = shape * (0.8 + 0.4 * y[:, :1].tanh())
        return self.volatility * shape

    def jump_integrand(self, t, x, mark, u):
        return u - 0.5 * ((1 + u.square()).sqrt() - 1) if self.kinds["jump_driver"] == "curved" else u

    def driver(self, t, x, y, z, jump_term):
        z, strength = z[:, :, 0], self.strength
        own = {
            "discount": lambda: 0 * y,
            "income": lambda: strength * (x + t).cos().square(),
            "kink": lambda: -strength * (y - 0.4).relu(),
            "logistic": lambda: strength * y * (1 - y.abs()),
            "linear_z": lambda: 3 * self.level * z,
            "absolute_z": lambda: 0.4 * strength * z.abs(),
            "square_z": lambda: -0.5 * strength * z.square(),
        }[self.kinds["driver"]]() - self.rate * y
        return own if self.kinds["jump_driver"] == "none" else own + (2 * strength - 1.1) * jump_term

    def payoff(self, x):
        gain = x - self.strike
        return {
            "wave": lambda: 1 + gain.sin(),
            "square": lambda: gain.square() / 2,
            "call": gain.relu,
            "put": (-gain).relu,
            "capped": lambda: gain.clamp(0, 0.8),
            "digital": lambda: (gain > 0.5).to(x.dtype),
        }[self.kinds["terminal"]]() + self.floor

    def terminal(self, x):
        paid = self.payoff(x)
        if self.kinds["jumps"] == "rare":
            paid = paid + (x < -10) * (0.05 / self.rare_rate)
        return paid.expand(-1, self.value_dim)

    def obstacle(self, t, x):
        return self.payoff(x)

    def domain(self, t, x):
        return torch.cat([x - self.low, self.high - x], 1)

    def exit_value(self, t, x):
        paid = self.floor + (x >= self.high) * self.strength + 0.2 * (self.low - x).clamp(0, 2)
        return paid.expand(-1, self.value_dim)

    def event_state(self, t, x):
        return x * 0.3 + self.level if self.kinds["event"] == "reset" else x

    def event_value(self, t, x, y):
        return {
            "coupon": lambda: y + 0.2 * (x > self.level),
            "reset": lambda: y + 0.1 * x.clamp(0, 1),
            "call": lambda: torch.minimum(y, self.payoff(x) + 0.1),
            "game": lambda: y.clamp(self.payoff(x) - 0.05, self.payoff(x) + 0.15),
            "swing": lambda: torch.cat([torch.maximum(y[:, :1], y[:, 1:] + 0.5 * x.tanh()), y[:, 1:]], 1),
        }[self.kinds["event"]]()
