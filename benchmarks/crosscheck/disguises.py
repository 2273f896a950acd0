"""Changes to a random equation that must not change its answer."""

import numpy as np
import torch

import fbsde_lightning as fl

from .equations import RandomEquation

# With log coordinates, the state is exp(LOG_SCALE * x).
LOG_SCALE = 0.25


def draw_disguise(seed, kinds):
    """The arguments of `Disguised`. Each change is made to some equations only."""
    random = np.random.default_rng([seed, 2])
    changes = {
        "x_unit": 10 ** random.uniform(-4, 5),
        "y_unit": 10 ** random.uniform(-5, 7),
        "maturity": 10 ** random.uniform(-2.5, 1.5),
        "dim": int(random.choice([2, 3, 6, 12])),
        "log": True,
        "split": True,
        "idle_date": True,
    }
    chances = {"dim": 0.25, "log": 0.3 * (kinds["jumps"] == "none"), "split": 0.25, "idle_date": 0.2}
    return {name: value for name, value in changes.items() if random.uniform() < chances.get(name, 0.5)}


class Disguised(fl.Problem):
    """A random equation whose Y0 is `y_unit` times the plain one's.

    Args:
        periods: The number of its equal dates. The name of an argument must not matter.
        x_unit, y_unit, maturity: Other units for X, Y and time.
        dim: Idle Brownian components are added, and the whole state is rotated.
        log: The state is an exponential, as a price is.
        split: The jumps come from two sources, each at half the rate.
        idle_date: The grid has a date on which nothing happens.
    """

    def __init__(
        self, seed, periods, kinds=None, tilt=0.0, x_unit=1.0, y_unit=1.0, maturity=1.0, dim=1, log=False, split=False,
        idle_date=False,
    ):  # fmt: skip
        self.plain = plain = RandomEquation(seed, kinds, tilt)
        self.x_unit, self.y_unit, self.log = x_unit, y_unit, log
        self.sources = 2 if split and plain.jumps is not None else 1
        rotation = np.linalg.qr(np.random.default_rng([seed, 3]).normal(size=(dim, dim)))[0]
        self.rotation = torch.from_numpy(rotation * np.sign(rotation[0, 0]))
        schedule = plain.schedule(maturity, periods)
        schedule["dates"] += [0.37 * maturity] * idle_date
        laws = [plain.jump_law(1 / (maturity * self.sources)) for _ in range(self.sources)]
        start = self.state(torch.zeros(1, 1, dtype=torch.float64))[0]
        fl.Problem.__init__(self, initial_state=start, jumps=laws if self.sources > 1 else laws[0], **schedule)

    def state(self, x):
        """The state that stands for the plain x."""
        return self.x_unit * ((LOG_SCALE * x).exp() if self.log else x) * self.rotation[0].to(x)

    def own(self, state):
        """The plain x."""
        first = state @ self.rotation[:1].T.to(state) / self.x_unit
        return first.clamp(min=1e-9).log() / LOG_SCALE if self.log else first

    def stretch(self, x):
        return self.x_unit * (LOG_SCALE * (LOG_SCALE * x).exp() if self.log else torch.ones_like(x))

    def plain_point(self, t, state, y):
        return t / self.maturity, self.own(state), y / self.y_unit

    def plain_z(self, z):
        return z[:, :, :1] * (self.maturity**0.5 / self.y_unit)

    def drift(self, t, state, y, z):
        point = self.plain_point(t, state, y)
        drift = self.plain.drift(*point, self.plain_z(z))
        if self.log:
            drift = drift + LOG_SCALE / 2 * self.plain.diffusion(*point).square()
        return drift * self.stretch(point[1]) / self.maturity * self.rotation[0].to(state)

    def diffusion(self, t, state, y):
        point = self.plain_point(t, state, y)
        own = self.plain.diffusion(*point) * self.stretch(point[1]) / self.maturity**0.5
        if self.dim == 1:
            return own
        idle = own.new_full((len(own), self.dim - 1), 0.5 * self.x_unit / self.maturity**0.5)
        return self.rotation.T.to(state) * torch.cat([own, idle], 1).unsqueeze(1)

    def jump(self, t, state, mark):
        return self.x_unit * mark * self.rotation[0].to(state)

    def intensity(self, t, state):
        return self.plain.intensity(t / self.maturity, self.own(state)) / (self.maturity * self.sources)

    def driver(self, t, state, y, z, jump_term):
        terms = self.plain_z(z), jump_term * (self.maturity / self.y_unit)
        return self.plain.driver(*self.plain_point(t, state, y), *terms) * (self.y_unit / self.maturity)

    def terminal(self, state):
        return self.y_unit * self.plain.terminal(self.own(state))

    def obstacle(self, t, state):
        return self.y_unit * self.plain.obstacle(t / self.maturity, self.own(state))

    def domain(self, t, state):
        return self.x_unit * self.plain.domain(t / self.maturity, self.own(state))

    def exit_value(self, t, state):
        return self.y_unit * self.plain.exit_value(t / self.maturity, self.own(state))

    def event_state(self, t, state):
        x = self.own(state)
        return state + (self.state(self.plain.event_state(t / self.maturity, x)) - self.state(x))

    def event_value(self, t, state, y):
        return self.y_unit * self.plain.event_value(*self.plain_point(t, state, y))

    def jump_integrand(self, t, state, mark, u):
        return self.y_unit * self.plain.jump_integrand(t / self.maturity, self.own(state), mark, u / self.y_unit)


def unused_methods(kinds):
    """Those that a user would not have written for this equation."""
    groups = {
        "jumps": ["jump", "intensity"],
        "exercise": ["obstacle"],
        "domain": ["domain", "exit_value"],
        "event": ["event_state", "event_value"],
    }
    unused = [name for feature, names in groups.items() if kinds[feature] == "none" for name in names]
    return unused + ["intensity"] * (kinds["jumps"] != "cox") + ["jump_integrand"] * (kinds["jump_driver"] != "curved")


def disguised(seed, kinds=None, **changes):
    """The problem, as a class with only the methods that it needs. A lone price is stated on top of `BlackScholes`."""
    plain = RandomEquation(seed, kinds)
    methods = {name: item for name, item in vars(Disguised).items() if callable(item)}
    methods = {name: item for name, item in methods.items() if name not in unused_methods(plain.kinds)}
    if plain.kinds["coupling"] != "drift_z":
        methods["drift"] = lambda self, t, x, y: Disguised.drift(self, t, x, y, y[:, :, None] * 0)
    shipped = changes.get("log") and "dim" not in changes and plain.kinds["coupling"] == "none"
    if shipped:

        def initialise(self, seed, periods, kinds=None, tilt=0.0, **changes):
            fl.BlackScholes.__init__(self, spot=changes.get("x_unit", 1.0), rate=0.0, volatility=1e-3, time_steps=1)
            Disguised.__init__(self, seed, periods, kinds, tilt, **changes)

        methods["__init__"] = initialise
    cls = type("Disguised", (fl.BlackScholes if shipped else fl.Problem,), methods)
    return cls(seed, plain.periods, kinds, **changes)
