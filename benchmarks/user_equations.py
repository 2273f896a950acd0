"""Equations as a new user would write them, with true values from formulas, ODEs or finite differences.

They are test input: use them as they stand, with no override or setting added.
"""

import numpy as np
import torch
from torch.distributions import Exponential, Normal, Uniform

from fbsde_lightning import HJB, CompoundPoisson, Cox, Problem


class Heston(Problem):
    """State (S, v), full truncation."""

    def __init__(self, steps: int = 50, jumps=None):
        super().__init__(
            initial_state=[100.0, 0.0175], time_steps=steps, correlation=[[1, -0.5711], [-0.5711, 1]], jumps=jumps
        )

    def drift(self, t, x, y):
        return torch.cat([0 * x[:, :1], 1.5768 * (0.0398 - x[:, 1:].relu())], 1)

    def diffusion(self, t, x, y):
        vol = x[:, 1:].relu().sqrt()
        return torch.cat([vol * x[:, :1], 0.5751 * vol], 1)

    def terminal(self, x):
        return (x[:, :1] - 100).relu()


class MertonOption(Problem):
    def __init__(self, kind: str = "digital", strike: float = 100.0, steps: int = 50):
        super().__init__(initial_state=100.0, time_steps=steps, jumps=CompoundPoisson(1.0, Normal(-0.1, 0.15)))
        self.kind, self.strike = kind, strike

    def drift(self, t, x, y):
        return 0.05 * x

    def diffusion(self, t, x, y):
        return 0.2 * x

    def jump(self, t, x, mark):
        return x * mark.expm1()

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (x > self.strike).to(x.dtype) if self.kind == "digital" else (x - self.strike).relu()


class Bergman(Problem):
    def __init__(self, d: int = 1, steps: int = 50):
        super().__init__(initial_state=[100.0] * d, maturity=0.25 if d == 1 else 0.5, time_steps=steps)
        self.mu, self.r, self.R, self.k1, self.k2 = (
            (0.05, 0.01, 0.06, 95, 105) if d == 1 else (0.06, 0.04, 0.06, 120, 150)
        )

    def drift(self, t, x, y):
        return self.mu * x

    def diffusion(self, t, x, y):
        return 0.2 * x

    def driver(self, t, x, y, z, jump_term):
        held = z.sum(2) / 0.2
        return -self.r * y - (self.mu - self.r) * held + (self.R - self.r) * (held - y).relu()

    def terminal(self, x):
        best = x.max(1, keepdim=True).values
        return (best - self.k1).relu() - 2 * (best - self.k2).relu()


def lq_matrices(d, q):
    shift = np.eye(d, k=1)
    return 0.2 * np.eye(d) + 0.3 * (shift - shift.T), q * (np.eye(d) + 0.25 * (shift + shift.T)), np.linspace(1, 2, d)


class LQ(Problem):
    """min E ∫ (x'Qx + |a|²)/2 dt + |x(T)|²/2, dX = (AX + a) dt + 0.3 dW + jumps. Pontryagin: a = -Y."""

    def __init__(self, d: int = 1, T: float = 1.0, q: float = 2.0, steps: int = 50):
        A, Q, x0 = lq_matrices(d, q)
        super().__init__(
            initial_state=x0.tolist(),
            maturity=T,
            value_dim=d,
            time_steps=steps,
            jumps=CompoundPoisson(1.0, Normal(0.0, 0.3)),
        )
        self.A, self.Q = torch.tensor(A), torch.tensor(Q)

    def drift(self, t, x, y):
        return x @ self.A.T - y

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def jump(self, t, x, mark):
        return mark.expand_as(x)

    def driver(self, t, x, y, z, jump_term):
        return y @ self.A + x @ self.Q

    def terminal(self, x):
        return x


class Quadratic(Problem):
    """f = a z²/2, X = W, g = sin(x)."""

    def __init__(self, a: float = 5.0, steps: int = 50):
        super().__init__(initial_state=0.0, time_steps=steps)
        self.a = a

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return self.a / 2 * z.square().sum(2)

    def terminal(self, x):
        return x.sin()


class HPW(Problem):
    def __init__(self, d: int = 1, T: float = 1.0, steps: int = 50):
        super().__init__(initial_state=[1.0] * d, maturity=T, time_steps=steps)

    def drift(self, t, x, y):
        return torch.full_like(x, 0.2 / self.dim)

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.dim**-0.5)

    def driver(self, t, x, y, z, jump_term):
        s, e = x.sum(1, keepdim=True), torch.exp((self.maturity - t) / 2)
        return (
            (s.cos() + 0.2 * s.sin()) * e - (s.sin() * s.cos() * e**2) ** 2 / 2 + (y * z.sum(2)) ** 2 / (2 * self.dim)
        )

    def terminal(self, x):
        return x.sum(1, keepdim=True).cos()


class Burgers(Problem):
    def __init__(self, d: int = 20, steps: int = 50):
        super().__init__(initial_state=[0.0] * d, time_steps=steps)

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.dim)

    def driver(self, t, x, y, z, jump_term):
        return (y - (2 + self.dim) / (2 * self.dim)) * z.sum(2)

    def terminal(self, x):
        return torch.sigmoid(self.maturity + x.mean(1, keepdim=True))


class Spikes(Problem):
    """Fast OU with compensated spikes, a call struck at 55."""

    def __init__(self, speed: float = 50.0, steps: int = 50):
        super().__init__(initial_state=50.0, time_steps=steps, jumps=CompoundPoisson(10.0, Exponential(1 / 20)))
        self.speed = speed

    def drift(self, t, x, y):
        return self.speed * (50 - x)

    def diffusion(self, t, x, y):
        return torch.full_like(x, 60.0)

    def terminal(self, x):
        return (x - 55).relu()


class CIRBond(Problem):
    def __init__(self, T: float = 30.0, steps: int = 50):
        super().__init__(initial_state=0.03, maturity=T, time_steps=steps)

    def drift(self, t, x, y):
        return 0.5 * (0.05 - x.relu())

    def diffusion(self, t, x, y):
        return 0.1 * x.relu().sqrt()

    def driver(self, t, x, y, z, jump_term):
        return -x.relu() * y

    def terminal(self, x):
        return torch.ones_like(x)


class Hawkes(Problem):
    """State (λ, N): dλ = 5(2 - λ) dt + 4 dN. Y0 = E exp(-0.2 N(T))."""

    def __init__(self, steps: int = 50):
        super().__init__(initial_state=[2.0, 0.0], maturity=2.0, time_steps=steps, jumps=Cox(1.0))

    def intensity(self, t, x):
        return x[:, :1].relu()

    def jump(self, t, x, mark):
        return torch.cat([4 * mark, mark], 1)

    def drift(self, t, x, y):
        rate = self.intensity(t, x)
        return torch.cat([5 * (2 - x[:, :1]) + 4 * rate, rate], 1)

    def terminal(self, x):
        return torch.exp(-0.2 * x[:, 1:])


class Regime(Problem):
    """State (S, i), i in {0, 1}; vol 0.1 or 0.4; switching rates 3 and 6. Stated with `jump` alone."""

    def __init__(self, steps: int = 50):
        super().__init__(initial_state=[100.0, 0.0], time_steps=steps, brownian_dim=1, jumps=Cox(1.0))

    def intensity(self, t, x):
        return torch.where(x[:, 1:] > 0.5, 6.0, 3.0).to(x.dtype)

    def jump(self, t, x, mark):
        return torch.cat([0 * mark, (1 - 2 * x[:, 1:]) * mark], 1)

    def drift(self, t, x, y):
        return self.intensity(t, x) * self.jump(t, x, torch.ones_like(t))

    def diffusion(self, t, x, y):
        vol = torch.where(x[:, 1:] > 0.5, 0.4, 0.1)
        return torch.cat([vol * x[:, :1], 0 * vol], 1).unsqueeze(2)

    def terminal(self, x):
        return (x[:, :1] - 100).relu()


class Default(Problem):
    """Jump to zero at rate 0.1, T = 5; a put on the stock."""

    def __init__(self, steps: int = 50):
        super().__init__(initial_state=100.0, maturity=5.0, time_steps=steps, jumps=CompoundPoisson(0.1, 1.0))

    def drift(self, t, x, y):
        return 0.03 * x

    def diffusion(self, t, x, y):
        return 0.25 * x

    def jump(self, t, x, mark):
        return -x * mark

    def driver(self, t, x, y, z, jump_term):
        return -0.03 * y

    def terminal(self, x):
        return (100 - x).relu()


class Entropic(Problem):
    """f = a z²/2 + λ (exp(aU) - 1 - aU)/a with one jump size, so that U = G/λ."""

    def __init__(self, a: float = 2.0, rate: float = 2.0, steps: int = 50):
        super().__init__(initial_state=0.0, time_steps=steps, jumps=CompoundPoisson(rate, 0.5))
        self.a, self.rate = a, rate

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def driver(self, t, x, y, z, jump_term):
        u = self.a * jump_term / self.rate
        return self.a / 2 * z.square().sum(2) + self.rate * (u.expm1() - u) / self.a

    def terminal(self, x):
        return x.tanh()


class Asian(Problem):
    """Continuous geometric Asian call. State (S, ∫ log S dt)."""

    def __init__(self, steps: int = 50):
        super().__init__(initial_state=[100.0, 0.0], time_steps=steps, brownian_dim=1)

    def drift(self, t, x, y):
        return torch.cat([0.05 * x[:, :1], x[:, :1].log()], 1)

    def diffusion(self, t, x, y):
        return torch.cat([0.3 * x[:, :1], 0 * x[:, 1:]], 1).unsqueeze(2)

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (x[:, 1:].exp() - 100).relu()


class Earnings(Problem):
    """Vol 0.2, and 1.5 on the one day that starts at `day`/365."""

    def __init__(self, day: float = 90.0, steps: int = 50):
        super().__init__(initial_state=100.0, time_steps=steps)
        self.day = day

    def diffusion(self, t, x, y):
        return x * (0.2 + 1.3 * ((t * 365 >= self.day) & (t * 365 < self.day + 1)))

    def terminal(self, x):
        return (x - 100).relu()


class PoissonPlusCox(Problem):
    """Source A: rate 1, moves S by -20%. Source B: Cox at the rate 0.1 v, a default.

    One Cox with a uniform mark picks the source. v is constant, so Y0 = E S(1) = 100 exp(-0.2 - 0.1 v)."""

    def __init__(self, steps: int = 50, v: float = 0.3):
        super().__init__(initial_state=[100.0, v], time_steps=steps, brownian_dim=1, jumps=Cox(Uniform(0.0, 1.0)))

    def intensity(self, t, x):
        return 1 + 0.1 * x[:, 1:]

    def jump(self, t, x, mark):
        size = torch.where(mark * self.intensity(t, x) < 1, -0.2, -1.0)
        return torch.cat([size * x[:, :1], 0 * mark], 1)

    def drift(self, t, x, y):
        return torch.cat([(-0.2 - 0.1 * x[:, 1:]) * x[:, :1], 0 * t], 1)

    def diffusion(self, t, x, y):
        return torch.cat([0.2 * x[:, :1], 0 * t], 1).unsqueeze(2)

    def terminal(self, x):
        return x[:, :1]


class Misnamed(Problem):
    """The driver is called `generator`, as half the literature calls it. Truth exp(-0.5)."""

    def __init__(self):
        super().__init__(initial_state=1.0, time_steps=5)

    def diffusion(self, t, x, y):
        return 0.2 * x

    def generator(self, t, x, y, z, jump_term):
        return -0.5 * y

    def terminal(self, x):
        return x


class IgnoredIntensity(Problem):
    """`intensity` is defined (rate 5) but the jumps are CompoundPoisson(1). Y0 = E X² = the rate."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=10, jumps=CompoundPoisson(1.0, 1.0))

    def intensity(self, t, x):
        return torch.full_like(x, 5.0)

    def terminal(self, x):
        return x**2


class ForgottenJumps(MertonOption):
    """`jump` is defined but `jumps=` was not passed."""

    def __init__(self):
        Problem.__init__(self, initial_state=100.0, time_steps=5)
        self.kind, self.strike = "call", 100.0


# name: (how to build it, the true Y0)
EQUATIONS = {
    "spikes_50": (lambda: Spikes(), [2.095183]),
    "spikes_120": (lambda: Spikes(120.0), [0.9188744]),
    "spikes_200": (lambda: Spikes(200.0), [0.5430986]),
    "cir_bond": (lambda: CIRBond(), [0.2381837]),
    "heston": (lambda: Heston(), [5.785155]),
    "asian": (lambda: Asian(), [7.495964]),
    "default": (lambda: Default(), [36.24807]),
    "regime": (lambda: Regime(), [8.898883]),
    "hawkes": (lambda: Hawkes(), [0.230289]),
    "entropic": (lambda: Entropic(), [0.2603801]),
    "quadratic_3": (lambda: Quadratic(3.0), [0.4841286]),
    "quadratic_5": (lambda: Quadratic(5.0), [0.6227479]),
    "quadratic_20": (lambda: Quadratic(20.0), [0.8655052]),
    "oscillating_5": (lambda: HPW(5), [0.4676799]),
    "oscillating_10": (lambda: HPW(10), [-1.383395]),
    "oscillating_long": (lambda: HPW(1, 2.0), [1.468694]),
    "burgers": (lambda: Burgers(), [0.5]),
    "bergman_1": (lambda: Bergman(), [2.958439]),
    # This value is published (E, Han and Jentzen), and not exact.
    "bergman_100": (lambda: Bergman(100), [21.299]),
    "control_5": (lambda: LQ(5, 5.0), [1.786598, 2.436733, 2.914031, 3.409381, 3.590716]),
    "digital": (lambda: MertonOption(), [0.5220467]),
    "far_call": (lambda: MertonOption("call", 220.0), [0.01453659]),
    "hjb_1": (lambda: HJB(dim=1), [-0.087354]),
    "hjb_100_strength_40": (lambda: HJB(strength=40), [4.01307]),
    "merged_sources": (lambda: PoissonPlusCox(v=1.0), [74.08182]),
}

# Each needs a warning that names the slip.
SLIPS = {
    "misnamed_driver": (Misnamed, [0.6065307]),
    "ignored_intensity": (IgnoredIntensity, [5.0]),
    "forgotten_jumps": (ForgottenJumps, [12.76129]),
    "event_between_dates": (Earnings, [8.545053]),
}
