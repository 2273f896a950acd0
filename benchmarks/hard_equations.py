"""Equations that aim at what a solver or its error estimate might assume.

`truth` is the first component of the true Y0. Each docstring says where it comes from.
"""

import math

import numpy as np
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Pareto

import fbsde_lightning as fl


class ExitRight(fl.Problem):
    """The chance that Brownian motion leaves (-1, 1) on the right by time 1; truth by the sine series."""

    truth = 0.3146113

    def __init__(self):
        super().__init__(initial_state=0.0, watch="continuous")

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return 0 * x

    def domain(self, t, x):
        return torch.cat([1 + x, 1 - x], 1)

    def exit_value(self, t, x):
        return (x >= 1).to(x.dtype)


class CappedCall(fl.Problem):
    """Broadie-Detemple's American capped call, exercised on reaching the cap; truth by the first-passage densities."""

    truth = 8.354307

    def __init__(self):
        super().__init__(initial_state=100.0, exercise="american")

    def drift(self, t, x, y):
        return 0.05 * x

    def diffusion(self, t, x, y):
        return 0.2 * x

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (x.clamp(max=115) - 100).relu()

    def obstacle(self, t, x):
        return self.terminal(x)


class TwoVolatilities(fl.Problem):
    """A volatility that switches at a threshold (Keilson-Wellner); truth in closed form."""

    truth = 0.4 * 0.2 / 0.6 * (2 / math.pi) ** 0.5

    def __init__(self):
        super().__init__(initial_state=0.0)

    def diffusion(self, t, x, y):
        return 0.2 + 0.2 * (x < 0)

    def terminal(self, x):
        return x.relu()


class Crash(fl.Problem):
    """A cost X² plus 1,000 after a crash of rate 1e-5, which takes X from about 1 to about -4; truth in closed form."""

    truth = 1.04 + 1e-5 * (25 + 1000)

    def __init__(self):
        super().__init__(initial_state=1.0, jumps=fl.CompoundPoisson(1e-5, -5.0))

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.2)

    def terminal(self, x):
        return x**2 + 1000 * (x < -2)


class HeavyClaims(fl.Problem):
    """A stop-loss premium with Pareto claims of index 1.5; truth by Panjer's recursion."""

    truth = 3.065299

    def __init__(self):
        super().__init__(initial_state=0.0, jumps=fl.CompoundPoisson(3.0, Pareto(1.0, 1.5)))

    def drift(self, t, x, y):
        return torch.full_like(x, 3 * 1.5 / 0.5)

    def terminal(self, x):
        return (x - 10).relu()


class AmericanDigital(fl.BlackScholes):
    """Pays 1 on touching 100; truth by Reiner and Rubinstein's formula."""

    truth = 0.77702

    def __init__(self):
        super().__init__(
            spot=95, rate=0.1, volatility=0.2, maturity=0.5, payoff=fl.DigitalCall(100), exercise="american"
        )


class JumpsAtAnotherRate(fl.Problem):
    """The driver doubles the jumps' rate; truth by a Poisson sum."""

    counts = np.arange(80)
    truth = stats.poisson.pmf(counts, 12) @ np.cos(0.25 * counts - 1.5) * math.exp(-0.09)

    def __init__(self):
        super().__init__(initial_state=0.0, maturity=2.0, jumps=fl.CompoundPoisson(3.0, 0.25))

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def driver(self, t, x, y, z, jump_term):
        return jump_term

    def terminal(self, x):
        return x.cos()


class MonthlyKnockOut(fl.Problem):
    """An up-and-out call that is watched monthly; truth by induction on a grid."""

    truth = 3.19536

    def __init__(self, dates=12):
        super().__init__(initial_state=100.0, time_steps=dates, watch=dates)

    def drift(self, t, x, y):
        return 0.05 * x

    def diffusion(self, t, x, y):
        return 0.25 * x

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (x - 100).relu()

    def domain(self, t, x):
        return 130 - x


class RisingVolatility(fl.BlackScholes):
    """20% for half a year and then 40%; truth by Black and Scholes at the mean variance."""

    truth = 13.4536

    def __init__(self):
        super().__init__(spot=100.0, rate=0.02, volatility=0.2, payoff=fl.Call(100.0), time_steps=20)

    def diffusion(self, t, x, y):
        return x * (0.2 + 0.2 * (t >= 0.5))


class ForwardStart(fl.Problem):
    """The log-return is set back to 0 at half time, by a drift that lasts one step; truth by Black and Scholes."""

    truth = 0.056372

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=10, dates=[0.5])

    def drift(self, t, x, y):
        return -0.02 - torch.isclose(t, t.new_tensor(0.5)) * x / self.dt

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.2)

    def terminal(self, x):
        return x.expm1().relu()


class GeometricPut20(fl.Problem):
    """Hure-Pham-Warin's American put on the product of 20 assets; truth by 1-d Fourier induction, extrapolated."""

    truth = 0.151084

    def __init__(self):
        super().__init__(initial_state=[1.0] * 20, exercise="american")

    def drift(self, t, x, y):
        return 0.05 * x

    def diffusion(self, t, x, y):
        return 0.2 * x

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (1 - x.prod(1, keepdim=True)).relu()

    def obstacle(self, t, x):
        return self.terminal(x)


class MinPutMerton(fl.Problem):
    """American put on the lesser of two Merton assets with joint jumps; truth by 2-d Fourier induction."""

    truth = 9.6200

    def __init__(self):
        cross = -0.2 * 0.17 * 0.13
        marks = MultivariateNormal(torch.tensor([-0.1, 0.1]), torch.tensor([[0.17**2, cross], [cross, 0.13**2]]))
        super().__init__(
            initial_state=[100.0, 100.0],
            jumps=fl.CompoundPoisson(0.6, marks),
            correlation=[[1, 0.3], [0.3, 1]],
            exercise="american",
        )
        self.volatility = torch.tensor([0.12, 0.15])

    def drift(self, t, x, y):
        return 0.05 * x

    def diffusion(self, t, x, y):
        return self.volatility * x

    def jump(self, t, x, mark):
        return x * mark.expm1()

    def driver(self, t, x, y, z, jump_term):
        return -0.05 * y

    def terminal(self, x):
        return (100 - x.amin(1, keepdim=True)).relu()

    def obstacle(self, t, x):
        return self.terminal(x)


class CVA(fl.Problem):
    """Henry-Labordere's counterparty-risk PDE over 10 years, with a digital payoff; truth by finite differences."""

    truth = 0.287186

    def __init__(self):
        super().__init__(initial_state=1.0, maturity=10.0)

    def diffusion(self, t, x, y):
        return 0.2 * x

    def driver(self, t, x, y, z, jump_term):
        return 0.03 * (y.relu() - y)

    def terminal(self, x):
        return 1 - 2 * (x > 1).to(x.dtype)


class ReactionSystem(fl.Problem):
    """Three components of Y that feed each other through Y, Z and U, d = 4; truth manufactured."""

    truth = 1 + 0.5 * math.sin(0.3)

    def __init__(self):
        marks = MultivariateNormal(torch.full((4,), 0.1), 0.09 * torch.eye(4))
        super().__init__(initial_state=[0.0] * 4, value_dim=3, jumps=fl.CompoundPoisson(1.5, marks))
        self.waves = torch.tensor([[1.0, -1, 0, 0.5], [0, 1, 1, -0.5], [0.5, 0, -1, 1]])
        self.phases = torch.tensor([0.3, 1.0, -0.5])

    def angle(self, t, x):
        return t + x @ self.waves.to(x).T + self.phases.to(x)

    def u(self, t, x):
        return 1 + 0.5 * self.angle(t, x).sin()

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def reaction(self, y, z, jump_term):
        return y.roll(1, 1) * (1 - y * y.roll(2, 1)) + z.roll(1, 1).square().sum(2) + 0.5 * jump_term.roll(2, 1)

    def driver(self, t, x, y, z, jump_term):
        a, shift, size = self.angle(t, x), 0.1 * self.waves.sum(1), self.waves.square().sum(1)
        jumps = 0.75 * ((-0.045 * size).exp() * (a + shift).sin() - a.sin())
        generator = 0.5 * a.cos() * (1 - 1.5 * shift) - 0.0625 * size * a.sin() + jumps
        exact = self.reaction(self.u(t, x), 0.25 * a.cos()[..., None] * self.waves, jumps)
        return self.reaction(y, z, jump_term) - exact - generator

    def terminal(self, x):
        return self.u(1.0, x)


class FisherWave(fl.Problem):
    """The Fisher-KPP front over a time of 6; truth by Ablowitz and Zeppetella's closed form."""

    truth = 0.25

    def __init__(self):
        super().__init__(initial_state=5 * 6**0.5, maturity=6.0)

    def u(self, t, x):
        return (5 * (6 - t) / 6 - x / 6**0.5).sigmoid() ** 2

    def diffusion(self, t, x, y):
        return torch.full_like(x, 2**0.5)

    def driver(self, t, x, y, z, jump_term):
        return y * (1 - y)

    def terminal(self, x):
        return self.u(6.0, x)


class ForwardCVA(fl.Problem):
    """Y is the CVA of an at-the-money forward, and its clean value; truth by quadrature."""

    truth = 0.43780

    def __init__(self):
        super().__init__(initial_state=100.0, value_dim=2, time_steps=20)

    def diffusion(self, t, x, y):
        return 0.25 * x

    def driver(self, t, x, y, z, jump_term):
        return torch.cat([0.07 * y[:, 1:].relu() - 0.1 * y[:, :1], 0 * t], 1)

    def terminal(self, x):
        return torch.cat([0 * x, x - 100], 1)


# For each, the tolerance that it is asked for.
TRAPS = {
    ExitRight: 0.02, RisingVolatility: 0.01, MonthlyKnockOut: 0.01, AmericanDigital: 0.01, CappedCall: 0.01,
    ForwardStart: 0.01, TwoVolatilities: 0.01, Crash: 0.002, HeavyClaims: 0.002, JumpsAtAnotherRate: 0.05,
}  # fmt: skip
DEMANDING = dict.fromkeys((ForwardCVA, FisherWave, GeometricPut20, MinPutMerton, CVA, ReactionSystem), 0.002)
