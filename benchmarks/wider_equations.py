"""Equations with Z in the forward part, a driver in U, several jump sources, dates, early exercise and boundaries.

Each entry is (how to build it, the true Y0). The values are from closed forms, Fourier methods, ODEs or backward
induction; Heston's American put is QuantLib's.
"""

import torch
from torch.distributions import Normal
from user_equations import Earnings

import fbsde_lightning as fl


class Andersson(fl.Problem):
    """The control problem on which Andersson, Andersson and Oosterlee show plain deep BSDE failing."""

    def __init__(self):
        super().__init__(initial_state=[0.1, 0.1], maturity=0.5)
        self.A, self.C, self.sigma = torch.tensor([[1.0, 2.0], [0.1, 0.2], [0.05, 0.25]])
        self.R, self.G = torch.tensor([[100.0, 1.0], [1.0, 100.0]])
        self.B = torch.tensor([[1.0, 0.5], [-0.5, 1.0]])

    def control(self, z):
        return -(z[:, 0] / self.sigma) @ self.B / 2

    def drift(self, t, x, y, z):
        return self.A * (self.C - x) + self.control(z) @ self.B.T

    def diffusion(self, t, x, y):
        return self.sigma.expand_as(x)

    def driver(self, t, x, y, z, jump_term):
        return (self.R * x**2 + self.control(z) ** 2).sum(1, keepdim=True)

    def terminal(self, x):
        return (self.G * x**2).sum(1, keepdim=True)


class ZInDrift(fl.Problem):
    """u = sin S, with S = t + Σx."""

    def __init__(self, dim: int = 5, start: float = 0.5, steps: int = 50):
        super().__init__(initial_state=[start] * dim, time_steps=steps)

    def drift(self, t, x, y, z):
        s = t + x.sum(1, keepdim=True)
        return (-s.sin() * s.cos() * (s.sin() ** 2 + z.mean(2)) / 2).expand_as(x)

    def diffusion(self, t, x, y):
        return (t + x.sum(1, keepdim=True)).cos().expand_as(x)

    def driver(self, t, x, y, z, jump_term):
        return y * z.sum(2) - (t + x.sum(1, keepdim=True)).cos()

    def terminal(self, x):
        return (self.maturity + x.sum(1, keepdim=True)).sin()


class ZInDiffusion(ZInDrift):
    def __init__(self, dim: int = 4, start: float = 0.1, steps: int = 50):
        super().__init__(dim, start, steps)

    def drift(self, t, x, y, z):
        s = t + x.sum(1, keepdim=True)
        return (-s.sin() * s.cos() * (y**2 + z.mean(2)) / 2).expand_as(x)

    def diffusion(self, t, x, y, z):
        s = t + x.sum(1, keepdim=True)
        return (s.cos() * (y * s.sin() + z.mean(2) + 1) / 2).expand_as(x)


class MertonWithDefault(fl.Problem):
    """The paper's call, with a second source that takes the price to zero."""

    def __init__(self, default_rate: float = 0.05, steps: int = 50):
        sources = [fl.CompoundPoisson(3.0, Normal(0.0, 0.2)), fl.CompoundPoisson(default_rate)]
        super().__init__(initial_state=1.0, time_steps=steps, jumps=sources)

    def drift(self, t, x, y):
        return 0.1 * x

    def diffusion(self, t, x, y):
        return 0.3 * x

    def jump(self, t, x, mark, source):
        return x * mark.expm1() if source == 0 else -x

    def driver(self, t, x, y, z, jump_term):
        return -0.1 * y

    def terminal(self, x):
        return (x - 0.9).relu()


class DatedEarnings(Earnings):
    def __init__(self, day: float = 90.0, steps: int = 50):
        fl.Problem.__init__(self, initial_state=100.0, time_steps=steps, dates=[day / 365, (day + 1) / 365])
        self.day = day


class LeavingTheBall(fl.Problem):
    """The mean time that a Brownian motion takes to leave the unit ball from its centre."""

    def __init__(self, dim: int = 10, steps: int = 50):
        super().__init__(initial_state=[0.0] * dim, time_steps=steps, watch="continuous")

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return torch.ones_like(y)

    def terminal(self, x):
        return 0 * x[:, :1]

    def domain(self, t, x):
        return 1 - x.norm(dim=1, keepdim=True)


GENERAL = {
    "andersson": (Andersson, [0.375332]),
    "z_in_drift": (ZInDrift, [0.598472]),
    "z_in_diffusion": (ZInDiffusion, [0.389418]),
    "entropic_risk": (fl.EntropicRisk, [0.216986]),
    "second_source": (MertonWithDefault, [0.295742]),
    "dated_earnings": (DatedEarnings, [8.545053]),
    "control_20": (lambda: fl.LinearQuadraticControl(20), fl.LinearQuadraticControl(20).reference()),
}


def black_scholes_put(exercise):
    return fl.BlackScholes(36, 0.06, 0.2, payoff=fl.Put(40), exercise=exercise)


def crash_put(model, spot, *jumps):
    return lambda: model(spot, 0.05, 0.15, 0.1, *jumps, maturity=0.25, payoff=fl.Put(100), exercise="american")


MERTON, KOU = (fl.Merton, -0.9, 0.45), (fl.Kou, 0.3445, 3.0465, 3.0775)
PUTS = {
    "merton_10": (lambda: fl.Merton(payoff=fl.Put(1), exercise=10), [0.136717]),
    "merton_50": (lambda: fl.Merton(payoff=fl.Put(1), exercise=50), [0.137491]),
    "merton_american": (lambda: fl.Merton(payoff=fl.Put(1), exercise="american"), [0.137675]),
    "black_scholes_50": (lambda: black_scholes_put(50), [4.477811]),
    "black_scholes_american": (lambda: black_scholes_put("american"), [4.486674]),
    **{
        f"{name}_{spot}": (crash_put(model, spot, *jumps), [value])
        for name, (model, *jumps), values in (
            ("crash", MERTON, (10.00382, 3.24125, 1.41980)),
            ("kou", KOU, (10.00507, 2.80787, 0.56188)),
        )
        for spot, value in zip((90, 100, 110), values, strict=True)
    },
    "variance_gamma_10": (
        lambda: fl.VarianceGamma(100, 0.1, 0.12, -0.14, 0.2, payoff=fl.Put(110), exercise=10),
        [9.040645],
    ),
    "cgmy_american": (lambda: fl.CGMY(1, 0.1, 1, 5, 5, 0.5, payoff=fl.Put(1), exercise="american"), [0.112152]),
    "heston_american": (
        lambda: fl.Heston(10, 0.1, 0.0625, 5, 0.16, 0.9, 0.1, 0.25, payoff=fl.Put(10), exercise="american"),
        [0.5200],
    ),
}

BASKET = {"correlation": 0.35, "payoff": fl.BasketCall(100, [1, 0.4, 0.1])}
OTHERS = {
    "up_and_out": (lambda: fl.BlackScholes(100, 0.05, 0.25, payoff=fl.Call(100), barrier_high=130), [2.223539]),
    "down_and_out_12": (lambda: fl.Merton(payoff=fl.Put(1), barrier_low=0.7, barrier_dates=12), [0.024556]),
    "leaving_the_ball": (LeavingTheBall, [0.1]),
    "heston_call": (fl.Heston, [5.785155]),
    "unequal_basket": (lambda: fl.BlackScholes([40, 95, 210], 0.04, [0.45, 0.25, 0.15], **BASKET), [11.112]),
}

# Becker, Cheridito and Jentzen (2019), table 1: the lower and the upper bound.
MAX_CALLS = {
    2: (13.895, 13.903), 5: (26.156, 26.162), 10: (38.321, 38.353),
    20: (51.571, 51.765), 50: (69.582, 69.889), 100: (83.380, 83.787),
}  # fmt: skip


def max_call(dim, model=fl.BlackScholes, **jumps):
    return model(100, 0.05, 0.2, maturity=3, payoff=fl.MaxCall(100), dividend=0.1, dim=dim, exercise=9, **jumps)
