"""Random equations in 2 to 20 interacting states, whose driver is made so that a sum of waves is the solution.

The driver subtracts the waves' true generator. So a solver that gets any term of the dynamics wrong gets another Y0.
"""

import math

import numpy as np
import torch
from torch.distributions import Exponential, Independent, MultivariateNormal, Normal

import fbsde_lightning as fl

from .differences import Truth
from .equations import drawn_from

FEATURES = {
    "drift": {"matrix": 4, "curved": 3, "spike": 1.2, "fast_noise": 0.8},
    "diffusion": {"diagonal": 3, "correlated": 2, "low_rank": 2, "square_root": 2, "none": 1},
    "jumps": {"none": 5, "two": 1.5, "vector": 1.5, "sized": 1.5, "gamma": 0.7, "levy": 0.7},
    "raw": {"none": 1, "yes": 1},
    "driver": {"discount": 3, "logistic": 1, "square_z": 1, "absolute_z": 1, "region": 1.2, "crossed": 1.2, "jump": 1},
    "coupling": {"none": 8, "drift_y": 1, "diffusion_y": 0.8, "drift_z": 0.8, "diffusion_z": 0.6},
    "dates": {"none": 7, "payments": 1, "choices": 1, "american": 1, "moving_barrier": 1.2},
    "start": {"none": 6, "spread": 1},
    "step": {"none": 3, "own": 1},
}
WAVES = 3
# Of the Lévy density exp(-TEMPERING |e|) / |e|^(1 + INDEX), and of the Variance Gamma process.
TEMPERING, INDEX, GAMMA = 5.0, 0.5, (0.5, -0.2, 0.3)


def draw_kinds(seed):
    kinds = drawn_from(FEATURES, seed)
    if kinds["diffusion"] == "none":
        kinds["jumps"] = kinds["jumps"].replace("none", "two")
        kinds["coupling"] = "none" if kinds["coupling"] == "none" else "drift_y"
        kinds["driver"] = "logistic" if kinds["driver"].endswith("_z") else kinds["driver"]
        kinds["drift"] = kinds["drift"].replace("fast_noise", "spike")
    if kinds["jumps"] in ("none", "gamma", "levy"):
        kinds["raw"], kinds["driver"] = "none", kinds["driver"].replace("jump", "discount")
    if kinds["dates"] == "american":
        kinds["driver"] = kinds["driver"].replace("crossed", "logistic")
    plain = kinds["jumps"] == "none" and kinds["drift"] in ("matrix", "curved") and not kinds["coupling"].endswith("_z")
    return kinds | {"step": kinds["step"] if plain else "none"}


class Manufactured(fl.Problem):
    """`tilt` is added to the drift and to the waves' phases. Use `manufactured`, which leaves out the idle methods."""

    def __init__(self, seed, tilt=0.0):
        self.kinds, self.tilt = (kinds := draw_kinds(seed)), tilt
        random = np.random.default_rng([seed, 1])

        def normal(*shape):
            return torch.from_numpy(random.normal(size=shape))

        d, k = int(random.choice([2, 2, 3, 3, 4, 5, 6, 8, 12, 20])), 1 + (kinds["driver"] == "crossed")
        self.unit, self.strength, maturity = 10 ** random.uniform(-3, 4), random.uniform(0.4, 1), random.uniform(0.5, 2)
        self.directions, self.phases = 1.2 * normal(d, WAVES) / d**0.5, 2 * normal(WAVES)
        self.heights, self.speeds = 0.25 + 0.08 * normal(WAVES, k), normal(WAVES)
        self.matrix = 0.7 * normal(d, d) / d**0.5 - 0.7 * torch.eye(d)
        self.volatility = torch.from_numpy(random.uniform(0.4, 0.9, d))
        self.axes = torch.nn.functional.normalize(normal(3, d), dim=1)
        self.loadings = 0.7 * normal(d, max(d // 2, 1)) / max(d // 2, 1) ** 0.5
        self.jump_rate, self.fast_rate = random.uniform(0.5, 2.5), 10 ** random.uniform(1.7, 3)
        self.root, start = torch.eye(d).double(), 0.5 * normal(d)
        start[0] = start[0].abs() + 0.2
        if kinds["drift"] in ("spike", "fast_noise"):
            self._make_the_last_state_fast(start)
        self.origin, self.times = start, sorted(np.round(random.uniform(0.03, 0.97, 3) * maturity, 3).tolist())
        options = {"brownian_dim": {"none": 0, "low_rank": self.loadings.shape[1]}.get(kinds["diffusion"], d)}
        if kinds["diffusion"] == "correlated":
            self.root = torch.nn.functional.normalize(normal(d, d) + normal(1, d), dim=1)
            options["correlation"] = self.root @ self.root.T
        if kinds["start"] == "spread":
            options["initial_distribution"] = Independent(Normal(start.float(), 0.3), 1)
        options |= {
            "payments": {"events": self.times},
            "choices": {"events": self.times},
            "american": {"exercise": "american"},
            "moving_barrier": {"watch": "continuous"},
        }.get(kinds["dates"], {})
        fl.Problem.__init__(
            self, initial_state=start, maturity=maturity, time_steps=24, value_dim=k, jumps=self._laws(), **options
        )

    def _make_the_last_state_fast(self, start):
        """A spike fades, and u reads it. Fast noise reaches u only through the other states' drift."""
        noisy = self.kinds["drift"] == "fast_noise"
        self.fast_rate = self.fast_rate / 4 if noisy else self.fast_rate
        self.matrix[-1], self.axes[:, -1], self.loadings[-1] = 0, 0, self.loadings[-1] * noisy * self.fast_rate**0.5
        self.matrix[-1, -1], self.volatility[-1], start[-1] = -self.fast_rate, noisy * self.fast_rate**0.5, 2.0
        self.directions[-1] *= not noisy

    def _laws(self):
        rate, options = self.jump_rate, {"compensated": False} if self.kinds["raw"] == "yes" else {}
        pair = MultivariateNormal(torch.tensor([0.2, -0.1]), torch.tensor([[0.16, 0.06], [0.06, 0.09]]))
        return {
            "none": lambda: None,
            "two": lambda: [
                fl.CompoundPoisson(rate, Normal(-0.2, 0.4), **options),
                fl.Cox(Exponential(2.5), **options),
            ],
            "vector": lambda: fl.CompoundPoisson(rate, pair, **options),
            "sized": lambda: fl.CompoundPoisson(rate, Normal(-0.2, 0.4), **options),
            "gamma": lambda: fl.VarianceGammaJumps(*GAMMA),
            "levy": lambda: fl.TruncatedLevy(lambda e: (-TEMPERING * e.abs()).exp() / e.abs() ** (1 + INDEX), 0.02),
        }[self.kinds["jumps"]]()

    # The solution, in units of Y

    def _angles(self, t, x, before=False):
        angles = x @ self.directions.to(x) + self.phases.to(x) + self.speeds.to(x) * t + self.tilt
        if self.kinds["dates"] in ("payments", "choices"):
            angles = angles + 0.4 * (t + (-1e-5 if before else 1e-5) >= t.new_tensor(self.times)).sum(1, keepdim=True)
        return angles

    def _u(self, t, x, before=False):
        return 1.5 + self._angles(t, x, before).cos() @ self.heights.to(x)

    def _z(self, t, x, sigma):
        return -torch.einsum("nw,wk,nwm->nkm", self._angles(t, x).sin(), self.heights, self.directions.T @ sigma)

    def truth(self, at=None):
        t, x = at or (0.0, self.initial_state)
        point = torch.full((1, 1), t, dtype=torch.float64), torch.as_tensor(x, dtype=torch.float64)[None]
        return Truth(self.unit * self._u(*point, before=True)[0].numpy())

    def far_point(self, distance):
        """Along the boundary, if there is one."""
        along, normal = self.axes[1], torch.nn.functional.normalize(self.axes[0], dim=0)
        return 0.55 * self.maturity, (self.origin + distance * (along - (along @ normal) * normal)).tolist()

    # X

    def _drift(self, x, y, z):
        drift = x @ self.matrix.T + self.tilt
        if self.kinds["drift"] == "curved":
            drift = (x.roll(1, 1) * x).tanh() + x.tanh() @ self.matrix.T - 0.3 * x + self.tilt
        if self.kinds["diffusion"] == "square_root":
            drift = torch.cat([2 * (0.6 - x[:, :1]), drift[:, 1:]], 1)
        if self.kinds["coupling"] == "drift_y":
            return drift + self.strength * (y[:, :1] - 1.5).tanh() * self.axes[0]
        return (
            drift - self.strength * z[:, 0, :1].tanh() * self.axes[0] if self.kinds["coupling"] == "drift_z" else drift
        )

    def _sigma(self, x, y):
        """(n, d, m)"""
        sigma = {
            "none": lambda: x.new_zeros(len(x), self.dim, 0),
            "low_rank": lambda: self.loadings.expand(len(x), -1, -1),
            "square_root": lambda: (self.volatility * x[:, :1].relu().sqrt()).diag_embed(),
        }.get(self.kinds["diffusion"], lambda: (self.volatility * (1 + 0.3 * x.roll(-1, 1).sin())).diag_embed())()
        return sigma * (1 + 0.4 * (y[:, :1, None] - 1.5).tanh()) if self.kinds["coupling"] == "diffusion_y" else sigma

    def drift(self, t, x, y, z=None):
        return self._drift(x, y / self.unit, None if z is None else z / self.unit)

    def diffusion(self, t, x, y, z=None):
        sigma = self._sigma(x, y / self.unit)
        if self.kinds["coupling"] != "diffusion_z":
            return sigma
        return sigma * (1 + 0.3 * (z / self.unit - self._z(t, x, sigma))[:, :1, :1].tanh())

    def step(self, t, x, y, brownian, jumps):
        return x + self.drift(t, x, y) * self.dt + (self.diffusion(t, x, y) @ brownian[..., None])[..., 0]

    def _size(self, x):
        return 1 + 0.5 * x[:, 1:2].sin() if self.kinds["jumps"] == "sized" else 1.0

    def jump(self, t, x, mark, source=0):
        return mark @ self.axes[:2] if self.kinds["jumps"] == "vector" else self._size(x) * mark * self.axes[source]

    def intensity(self, t, x):
        return 2 * self.jump_rate * x[:, 1:2].sigmoid()

    def _jump_exponents(self, x):
        """For each wave w: ∫ (exp(i w · jump) - 1) dnu, and ∫ w · jump dnu."""
        kind, (first, second, _) = self.kinds["jumps"], self.axes @ self.directions
        if kind == "gamma":
            volatility, theta, kappa = GAMMA
            return -(1 - kappa * (1j * theta * first - (volatility * first) ** 2 / 2)).log() / kappa, theta * first
        if kind == "levy":
            return math.gamma(-INDEX) * 2 * (((TEMPERING + 1j * first) ** INDEX).real - TEMPERING**INDEX) + 0j, 0.0
        first = first * self._size(x)
        mean, variance = -0.2 * first, 0.16 * first**2
        if kind == "vector":
            mean, variance = 0.2 * first - 0.1 * second, variance + 0.12 * first * second + 0.09 * second**2
        exponent, mean = self.jump_rate * ((1j * mean - variance / 2).exp() - 1), self.jump_rate * mean
        if kind != "two":
            return exponent, mean
        rate = self.intensity(None, x)
        return exponent + rate * (2.5 / (2.5 - 1j * second) - 1), mean + rate * second / 2.5

    # Y

    def _own_part(self, x, y, z, jump_term):
        strength = self.strength
        return {
            "discount": lambda: -strength * x[:, :1].cos().square() * y,
            "logistic": lambda: strength * y * (1 - y.abs() / 2),
            "square_z": lambda: strength * z.square().sum(2),
            "absolute_z": lambda: 0.5 * strength * z[:, :, 0].abs(),
            "region": lambda: -8 * (self._distance(x) - 1.3).relu() * y * y.abs(),
            "crossed": lambda: strength * torch.cat([(y[:, :1] * y[:, 1:]).sin(), -y[:, :1].tanh() * y[:, 1:]], 1),
            "jump": lambda: (2 * strength - 1.1) * jump_term,
        }[self.kinds["driver"]]()

    def driver(self, t, x, y, z, jump_term):
        angles, u = self._angles(t, x), self._u(t, x)
        sigma, jump_part, speeds = self._sigma(x, u), torch.zeros_like(angles), self.speeds
        true_z = self._z(t, x, sigma)
        if self.kinds["jumps"] != "none":
            exponent, mean = self._jump_exponents(x)
            jump_part = angles.cos() * exponent.real - angles.sin() * exponent.imag
            speeds = speeds if self.kinds["raw"] == "yes" else speeds - mean
        exposures = self.directions.T @ sigma
        variances = (exposures @ self.root if self.kinds["diffusion"] == "correlated" else exposures).square().sum(2)
        speeds = speeds + self._drift(x, u, true_z) @ self.directions
        generator = (jump_part - speeds * angles.sin() - variances / 2 * angles.cos()) @ self.heights
        own = self._own_part(x, y / self.unit, z / self.unit, jump_term / self.unit)
        driver = own - self._own_part(x, u, true_z, jump_part @ self.heights) - generator
        # Where the right is used, waiting must lose.
        return self.unit * (driver - (self._distance(x) - 0.3).relu() if self.kinds["dates"] == "american" else driver)

    def terminal(self, x):
        return self.unit * self._u(torch.full_like(x[:, :1], self.maturity), x)

    def _distance(self, x):
        return (x - self.origin) @ self.axes[:1].T

    def obstacle(self, t, x):
        return self.unit * (self._u(t, x) - 0.5 * (0.3 - self._distance(x)).relu().square())

    def domain(self, t, x):
        return 0.9 + 0.3 * (4 * t).sin() - self._distance(x)

    def exit_value(self, t, x):
        return self.unit * self._u(t, x)

    def event_state(self, t, x):
        return x + 0.3 * x.roll(1, 1).tanh() * (self.axes[0] != 0)

    def event_value(self, t, x, y):
        before = self._u(t, x, before=True)
        going_on = before + 0.9 * (y / self.unit - self._u(t, self.event_state(t, x)))
        if self.kinds["dates"] == "payments":
            return self.unit * going_on
        gain = 0.3 * self._distance(x)
        return self.unit * torch.maximum(going_on - gain.relu(), before - (-gain).relu())


def manufactured(seed, tilt=0.0):
    """The problem, as a class with only the methods and the arguments that it needs."""
    kinds = draw_kinds(seed)
    needed = {
        "diffusion": kinds["diffusion"] != "none",
        "step": kinds["step"] == "own",
        "jump": kinds["jumps"] != "none",
        "intensity": kinds["jumps"] == "two",
        "obstacle": kinds["dates"] == "american",
        **dict.fromkeys(("domain", "exit_value"), kinds["dates"] == "moving_barrier"),
        **dict.fromkeys(("event_state", "event_value"), kinds["dates"] in ("payments", "choices")),
    }
    methods = {name: item for name, item in vars(Manufactured).items() if callable(item) and needed.get(name, True)}
    for name in {"drift", "diffusion"} & set(methods) - {kinds["coupling"].removesuffix("_z")}:
        methods[name] = _without_z(methods[name])
    return type("Manufactured", (fl.Problem,), methods)(seed, tilt)


def _without_z(method):
    return lambda self, t, x, y: method(self, t, x, y)
