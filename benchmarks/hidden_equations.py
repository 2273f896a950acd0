"""Equations whose structure a small sample does not show: rare regions, fast time scales and near dates.

`truth` is Y0. `derivative` is in `argument`, and `value` is u at `point` = (t, x).
"""

import math

import torch

import fbsde_lightning as fl


class RareOutage(fl.Problem):
    """A running cost, with a backlog that rare outages (1% a year) add and that is worked off; truth in closed form."""

    truth = 1.0377289

    def __init__(self):
        super().__init__(initial_state=[1.0, 0.0], brownian_dim=1, jumps=fl.CompoundPoisson(0.01, 1.0))

    def drift(self, t, x, y):
        return torch.cat([0 * x[:, :1], 0.01 - 4 * x[:, 1:]], 1)

    def diffusion(self, t, x, y):
        return torch.cat([0.3 * x[:, :1], 0 * x[:, 1:]], 1).unsqueeze(2)

    def jump(self, t, x, mark):
        return torch.nn.functional.pad(mark, (1, 0))

    def driver(self, t, x, y, z, jump_term):
        return x[:, :1] * (1 + 20 * x[:, 1:])

    def terminal(self, x):
        return 0 * x[:, :1]


class QueueWithOverflow(fl.Problem):
    """E X(1)^2 for Poisson arrivals, in the rate of a leak that is now 0; truth by the moments of shot noise."""

    truth = 30.0
    argument = "leak"
    derivative = -30.0

    def __init__(self, leak: float = 0.0):
        super().__init__(initial_state=0.0, jumps=fl.CompoundPoisson(5.0, 1.0))
        self.leak = leak

    def drift(self, t, x, y):
        return 5 - self.leak * x

    def terminal(self, x):
        return x**2


class BacklogAt(fl.Problem):
    """u(0, 1), just after an outage, of a backlog that decays; truth in closed form."""

    truth = 1.0001886
    point = (0.0, 1.0)
    value = 1.2456097

    def __init__(self):
        super().__init__(initial_state=0.0, jumps=fl.CompoundPoisson(0.001, 1.0))

    def drift(self, t, x, y):
        return 0.001 - 4 * x

    def driver(self, t, x, y, z, jump_term):
        return x

    def terminal(self, x):
        return 1 + 0 * x


class ChoiceInDistress(fl.Problem):
    """After a rare distress (0.1% a year) the holder may leave a large position at half time; truth in closed form."""

    truth = 1.0282024

    def __init__(self):
        super().__init__(
            initial_state=[0.0, 0.0], brownian_dim=1, events=[0.5], time_steps=10, jumps=fl.CompoundPoisson(0.001, 1.0)
        )

    def drift(self, t, x, y):
        return torch.nn.functional.pad(0.001 * (1 - x[:, 1:]), (1, 0))

    def diffusion(self, t, x, y):
        return x.new_tensor([[1.0], [0.0]]).expand(len(x), 2, 1)

    def jump(self, t, x, mark):
        return torch.nn.functional.pad(1 - x[:, 1:], (1, 0))

    def event_value(self, t, x, y):
        return torch.where(x[:, 1:] > 0.5, y.clamp(min=1), y)

    def terminal(self, x):
        return 1 + 200 * x[:, :1] * x[:, 1:]


class Catalyst(fl.Problem):
    """Branching inside a small ball only, u_t + Δu/2 = c(x) u², d = 3; truth by the radial PDE."""

    truth = 0.9539278

    def __init__(self):
        super().__init__(initial_state=[0.9, 0.0, 0.0])

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return -40 * (1 - x.square().sum(1, keepdim=True) / 0.09).relu() * y * y.abs()

    def terminal(self, x):
        return torch.ones_like(x[:, :1])


class FarLimit(fl.Problem):
    """u(0, 1) with a quadratic charge above 0.6, three deviations from the start; truth by finite differences."""

    truth = 1.0201245
    point = (0.0, 1.0)
    value = 0.8722765

    def __init__(self):
        super().__init__(initial_state=0.0)

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.2)

    def driver(self, t, x, y, z, jump_term):
        return -2 * (x - 0.6).relu() * y**2

    def terminal(self, x):
        return x.exp()


class SpikeRevenue(fl.Problem):
    """A year's mean power price, starting in a spike of 1,000 that fades in half a day; truth in closed form."""

    truth = 51.369863

    def __init__(self):
        super().__init__(initial_state=[50.0, 1000.0], brownian_dim=1)

    def drift(self, t, x, y):
        return torch.cat([4 * (50 - x[:, :1]), -730 * x[:, 1:]], 1)

    def diffusion(self, t, x, y):
        return torch.cat([0.5 * x[:, :1], 0 * x[:, 1:]], 1).unsqueeze(2)

    def driver(self, t, x, y, z, jump_term):
        return x.sum(1, keepdim=True)

    def terminal(self, x):
        return 0 * x[:, :1]


class RangeCouponTomorrow(fl.Problem):
    """Delta of a 5-year share that pays 2 tomorrow if the price is from 100 to 102; truth by Black and Scholes."""

    truth = 100.11083
    argument = "initial_state"
    derivative = 1.6357551

    def __init__(self):
        super().__init__(initial_state=99.5, maturity=5.0, events=[1 / 365])

    def diffusion(self, t, x, y):
        return 0.2 * x

    def event_value(self, t, x, y):
        return y + 2 * ((x > 100) & (x < 102)).to(y.dtype)

    def terminal(self, x):
        return x


class HazardSpike(fl.Problem):
    """The chance of surviving a hazard that starts at 50 and fades in half a day. Grids differ on few paths only."""

    truth = math.exp(-0.1 - 50 / 730)

    def __init__(self):
        super().__init__(initial_state=[0.0, 50.0], brownian_dim=0, jumps=fl.Cox(1.0, compensated=False))

    def drift(self, t, x, y):
        return torch.nn.functional.pad(-730 * x[:, 1:], (1, 0))

    def intensity(self, t, x):
        return 0.1 + x[:, 1:].relu()

    def jump(self, t, x, mark):
        return torch.nn.functional.pad(1 - x[:, :1], (0, 1))

    def terminal(self, x):
        return 1 - x[:, :1]


class RateSpike(SpikeRevenue):
    """The mean price at maturity, discounted at a rate that starts in such a spike."""

    truth = 50 * math.exp(-0.1 * 1000 / 730)

    def driver(self, t, x, y, z, jump_term):
        return -0.1 * x[:, 1:] * y

    def terminal(self, x):
        return x[:, :1]


class DayOnAClock(fl.Problem):
    """A share that is paid once more over eight hours, which are told by a state and lie between all grids' dates."""

    truth = 2.0

    def __init__(self):
        super().__init__(initial_state=[1.0, 0.0], brownian_dim=1)

    def drift(self, t, x, y):
        return x.new_tensor([0.0, 1.0]).expand_as(x)

    def diffusion(self, t, x, y):
        return torch.nn.functional.pad(0.2 * x[:, :1], (0, 1)).unsqueeze(2)

    def driver(self, t, x, y, z, jump_term):
        return x[:, :1] * _bump(x[:, 1:] - 0.5025, 4e-4)

    def terminal(self, x):
        return x[:, :1]


class FlashIncome(DayOnAClock):
    """The same, told by t."""

    def driver(self, t, x, y, z, jump_term):
        return x[:, :1] * _bump(t - 0.3137, 2e-4)


def _bump(distance, width):
    return (-((distance / width) ** 2) / 2).exp() / (width * math.sqrt(2 * math.pi))


class RiskAfterDistress(fl.Problem):
    """A rare distress (0.1% a year) brings a large position, and a charge on its Z; truth in closed form."""

    truth = 1.0299767

    def __init__(self):
        distress = fl.CompoundPoisson(0.001, 1.0, compensated=False)
        super().__init__(initial_state=[0.0, 0.0], brownian_dim=1, time_steps=20, jumps=distress)

    def diffusion(self, t, x, y):
        return x.new_tensor([[1.0], [0.0]]).expand(len(x), 2, 1)

    def jump(self, t, x, mark):
        return torch.nn.functional.pad(1 - x[:, 1:], (1, 0))

    def driver(self, t, x, y, z, jump_term):
        return -0.2 * z.square().sum(2)

    def terminal(self, x):
        return 1 + (40 + 10 * x[:, :1]) * x[:, 1:]


class Reflected(fl.Problem):
    """The mean of an Ornstein-Uhlenbeck process that its own step reflects at zero; truth by the folded normal law."""

    truth = 0.2688542

    def __init__(self):
        super().__init__(initial_state=0.2)

    def drift(self, t, x, y):
        return -x

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def step(self, t, x, y, brownian, jumps):
        return (x - x * self.dt + 0.5 * brownian).abs()

    def terminal(self, x):
        return x


class SpikeOnFewPaths(fl.Problem):
    """An income of 50, and a spike that an event starts on one path in 44, and that fades in half a day."""

    truth = 50 + 50000 / 730 * math.erfc(2**0.5) / 2

    def __init__(self):
        super().__init__(initial_state=[0.0, 0.0], brownian_dim=1, events=[0.5])

    def drift(self, t, x, y):
        return torch.nn.functional.pad(-730 * x[:, 1:], (1, 0))

    def diffusion(self, t, x, y):
        return x.new_tensor([[2**0.5], [0.0]]).expand(len(x), 2, 1)

    def event_state(self, t, x):
        return torch.cat([x[:, :1], 50000 * (x[:, :1] > 2).to(x.dtype)], 1)

    def driver(self, t, x, y, z, jump_term):
        return 50 + x[:, 1:]

    def terminal(self, x):
        return 0 * x[:, :1]


class Ticks(fl.Problem):
    """A price that moves by many ticks, with a drift that is small beside them."""

    truth = 0.207

    def __init__(self):
        ticks = fl.CompoundPoisson(400.0, torch.distributions.Normal(0.0, 1.0))
        super().__init__(initial_state=0.2, time_steps=24, jumps=ticks)

    def drift(self, t, x, y):
        return torch.full_like(x, 0.007)

    def jump(self, t, x, mark):
        return 0.01 * mark.sign()

    def jump_compensator(self, t, x):
        return torch.zeros_like(x)

    def terminal(self, x):
        return x


HIDDEN = [
    RareOutage, QueueWithOverflow, BacklogAt, ChoiceInDistress, Catalyst, FarLimit, SpikeRevenue, RangeCouponTomorrow,
    HazardSpike, RateSpike, DayOnAClock, FlashIncome, RiskAfterDistress, Reflected, SpikeOnFewPaths, Ticks,
]  # fmt: skip
