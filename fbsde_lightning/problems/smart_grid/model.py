"""The game, or the aggregator's problem, as a forward-backward system."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError, real, whole
from ...equation.declarations import CommonNoise
from ...equation.grid import MAX_TIME_STEPS
from ...equation.problem import Problem
from ...noise.jumps import JumpStep
from ...noise.poisson import Cox
from .exact import ExactSolution
from .profile import Profile, resolve_profile
from .state import CLOCK, DEMAND, MEAN_DEMAND, MEAN_STORAGE, STANDARD_DEMAND, STORAGE

# exp overflows float32 at 88.
_LARGEST_EXPONENT = 80.0
# A step with this mean holds a jump for sure, and the model asks nothing more of the count.
_CERTAIN_COUNT = 1e4
_SMALLEST_PEAK = 0.01
_HARMONICS = 3


class SmartGrid(Problem):
    """Consumers shift their demand against a spot price and random calls to hold the total at a target.

    A hat is the mean given the common noise, and time is in days. X is (Q̂, Q, R, Ŝ, S): demand, the time since the
    last activation, and the energy shifted so far. Y is (Y, Ŷ), the marginal cost of shifted energy. W is
    (common, own). docs/smart-grid.md has the equations.

    Args:
        days: T.
        steps_per_day: 1 / dt.
        standard_share: pi, the share of consumers who have no contract and do not adapt.
        price_base: p0, in the spot price p0 + p1 * mean consumption.
        price_slope: p1.
        divergence_base: f0, in the penalty rate f0 + f1 * (mean consumption - target) during an activation.
        divergence_slope: f1.
        activation_duration: theta, in days.
        intensity_steepness: gamma. Activations come at the rate exp(-gamma / 2) (exp(gamma Q̂) - 1).
        planner: Solve the aggregator's problem in place of the game.
        effort_cost: A.
        storage_cost: C.
        demand_charge: K.
        terminal_slope: h1.
        terminal_cost: h2.
        mean_reversion: mu.
        own_volatility: sigma.
        common_volatility: sigma0.
        target_fraction: beta. The target is beta E[Q̂].
        profile: chi in kW, for one day or the whole horizon: a CSV file or a list. By default, a synthetic household.
        profile_minutes: The spacing of profile values that come without times, where their number leaves it open.
        standard_profile: The standard consumers' own profile. By default, the active consumers'.
        standard_mean_reversion: Their own mu.
        standard_common_volatility: Their own sigma0.
        constant_intensity: If given, the number of activations in a day, whatever the demand.
        constant_target: If given, the target in kW.
    """

    def __init__(
        self,
        days: float = 2.0,
        steps_per_day: int = 48,
        standard_share: float = 0.1,
        price_base: float = 6.16,
        price_slope: float = 87.43,
        divergence_base: float = 0.0,
        divergence_slope: float = 10000.0,
        activation_duration: float = 0.12,
        intensity_steepness: float = 30.0,
        planner: bool = False,
        effort_cost: float = 150.0,
        storage_cost: float = 80.0,
        demand_charge: float = 50.0,
        terminal_slope: float = 0.0,
        terminal_cost: float = 600.0,
        mean_reversion: float = 5.0,
        own_volatility: float = 0.3,
        common_volatility: float = 0.1,
        target_fraction: float = 0.8,
        profile: Profile | None = None,
        profile_minutes: float | None = None,
        standard_profile: Profile | None = None,
        standard_mean_reversion: float | None = None,
        standard_common_volatility: float | None = None,
        constant_intensity: float | None = None,
        constant_target: float | None = None,
    ) -> None:
        self.days = real("days", days, above=0)
        self.steps_per_day = whole("steps_per_day", steps_per_day)
        steps = whole("days * steps_per_day", round(min(self.days * steps_per_day, 1e18), 6), most=MAX_TIME_STEPS)
        self.standard_share = real("standard_share", standard_share, least=0, most=1)
        self.price_base = real("price_base", price_base)
        self.price_slope = real("price_slope", price_slope, least=0)
        self.divergence_base = real("divergence_base", divergence_base)
        self.divergence_slope = real("divergence_slope", divergence_slope, least=0)
        self.activation_duration = real("activation_duration", activation_duration, above=0, most=self.days)
        self.intensity_steepness = real("intensity_steepness", intensity_steepness, least=0)
        self.planner = planner
        self.effort_cost = real("effort_cost", effort_cost, above=0)
        self.storage_cost = real("storage_cost", storage_cost, least=0)
        self.demand_charge = real("demand_charge", demand_charge, least=0)
        self.terminal_slope = real("terminal_slope", terminal_slope)
        self.terminal_cost = real("terminal_cost", terminal_cost, least=0)
        # Past one reversion in a step, the discrete demand would overshoot the profile.
        self.mean_reversion = real("mean_reversion", mean_reversion, least=0, most=steps_per_day)
        self.own_volatility = real("own_volatility", own_volatility, least=0)
        self.common_volatility = real("common_volatility", common_volatility, least=0)
        self.target_fraction = real("target_fraction", target_fraction, least=0)
        self.standard_mean_reversion = real(
            "standard_mean_reversion", _or(standard_mean_reversion, mean_reversion), least=0, most=steps_per_day
        )
        self.standard_common_volatility = real(
            "standard_common_volatility", _or(standard_common_volatility, common_volatility), least=0
        )
        self.constant_intensity = constant_intensity
        if constant_intensity is not None:
            real("constant_intensity", constant_intensity, least=0)

        if profile_minutes is not None:
            real("profile_minutes", profile_minutes, above=0)

        times = np.arange(steps + 1) / steps_per_day
        self.load = self.standard_load = self._read_load("profile", profile, profile_minutes, times)
        if standard_profile is not None:
            self.standard_load = self._read_load("standard_profile", standard_profile, profile_minutes, times)
        self._check_scale()
        self._distinct = any(
            own is not None for own in (standard_profile, standard_mean_reversion, standard_common_volatility)
        )
        self.mean_demand = _follow(self.load, self.mean_reversion / steps_per_day)
        self.standard_mean_demand = _follow(self.standard_load, self.standard_mean_reversion / steps_per_day)
        self.target = self.target_fraction * self.mean_demand
        if constant_target is not None:
            self.target = np.full_like(times, real("constant_target", constant_target))
        self.active_steps = math.floor(activation_duration * steps_per_day + 1e-9)

        start = [self.load[0], self.load[0], 2 * activation_duration, 0.0, 0.0, self.standard_load[0]]
        common_states = [MEAN_DEMAND, CLOCK, MEAN_STORAGE, STANDARD_DEMAND]
        super().__init__(
            initial_state=start[: 5 + self._distinct],
            maturity=days,
            time_steps=steps,
            value_dim=2,
            brownian_dim=2,
            jumps=Cox(),
            discrete=True,
            common_noise=CommonNoise(values=[1], states=common_states[: 3 + self._distinct], brownian=[0]),
        )
        self._build_matrices(times)
        self._exact: list[ExactSolution] = []

    def _read_load(self, name: str, given: Profile | None, minutes: float | None, times: np.ndarray) -> np.ndarray:
        load, stored = resolve_profile(name, given, minutes, times)
        self.resolved_arguments[name] = stored
        return load

    def _check_scale(self) -> None:
        peak, steepness = float(self.load.max()), self.intensity_steepness
        if self.constant_intensity is not None:
            return
        scale = "The model's scale is one household in kW, about 0.2 to 0.8: rescale watts or MW"
        if steepness * (peak - 0.5) > _LARGEST_EXPONENT:
            raise InputError(
                f"the profile peaks at {peak:g}, which overflows the intensity exp({steepness:g} * (demand - 0.5)). "
                f"{scale}, or lower intensity_steepness"
            )
        if 0 < peak < _SMALLEST_PEAK:
            raise InputError(
                f"the profile peaks at {peak:g}, so activations would never come. {scale}, or set constant_intensity"
            )

    def _build_matrices(self, times: np.ndarray) -> None:
        """All is linear in (x, y) between activations and within them. Matrices keep the roll-out to a few calls."""
        d, weight = self.dim, 2 if self.planner else 1
        x, (y, mean_y), one, target = np.eye(d + 4)[:d], np.eye(d + 4)[d : d + 2], *np.eye(d + 4)[d + 2 :]
        standard = x[STANDARD_DEMAND if self._distinct else MEAN_DEMAND]
        charge, own_cost = self.demand_charge, self.effort_cost + self.demand_charge
        impact = weight * (1 - self.standard_share) * self.price_slope
        controls = []
        for active in (0, 1):
            penalty = active * weight * self.divergence_slope
            # The marginal price of consuming more, before the mean effort moves it.
            price = (self.price_base + active * self.divergence_base) * one + impact * x[MEAN_DEMAND]
            price = price + self.standard_share * self.price_slope * standard + penalty * (x[MEAN_DEMAND] - target)
            mean_effort = -(price + charge * x[MEAN_DEMAND] + mean_y) / (own_cost + impact + penalty)
            effort = -(price + charge * x[DEMAND] + y + (impact + penalty) * mean_effort) / own_cost
            controls.append(np.stack([mean_effort, effort], 1))

        drifts = np.zeros((2, d + 4, d))
        drifts[:, :, [MEAN_STORAGE, STORAGE]] = controls
        drifts[:, d + 2, CLOCK] = 1
        by_date = drifts[:, d + 2] + self.target[:, None, None] * drifts[:, d + 3]
        volatility = np.zeros((d, 2))
        volatility[DEMAND, 1] = self.own_volatility
        for index, load, reversion, common in [
            (MEAN_DEMAND, self.load, self.mean_reversion, self.common_volatility),
            (DEMAND, self.load, self.mean_reversion, self.common_volatility),
            (STANDARD_DEMAND, self.standard_load, self.standard_mean_reversion, self.standard_common_volatility),
        ][: 2 + self._distinct]:
            drifts[:, index, index], volatility[index, 0] = -reversion, common
            by_date[:, :, index] = reversion * load[:, None]
        # Columns: the drift at rest, then the drift during an activation.
        self._drift_slopes = torch.from_numpy(np.concatenate(drifts[:, : d + 2], 1))
        self._drift_by_date = torch.from_numpy(by_date.reshape(len(times), -1))
        self._volatility = torch.from_numpy(volatility)
        self._clock_only = torch.from_numpy(np.eye(d)[CLOCK])
        self._terminal_slopes = torch.from_numpy(np.eye(d)[:, [STORAGE, MEAN_STORAGE]])

        # The networks see deviations, which are small beside the levels, and where in the day each date lies.
        mixing = np.eye(d)
        mixing[MEAN_DEMAND, DEMAND] = mixing[MEAN_STORAGE, STORAGE] = -1
        mixing[CLOCK, CLOCK] = 0
        angles = 2 * np.pi * times[:, None] * np.arange(1, _HARMONICS + 1)
        calendar = np.column_stack([self.load, self.mean_demand, np.sin(angles), np.cos(angles)])
        offsets = np.zeros((len(times), d))
        offsets[:, MEAN_DEMAND] = -self.mean_demand
        offsets[:, STANDARD_DEMAND:] = -self.standard_mean_demand[:, None]
        keep = np.arange(d + calendar.shape[1]) != CLOCK
        self._feature_slopes = torch.from_numpy(np.pad(mixing, ((0, 0), (0, calendar.shape[1])))[:, keep])
        self._features_by_date = torch.from_numpy(np.column_stack([offsets, calendar])[:, keep])

    def date_index(self, t: Tensor) -> Tensor:
        return (t[:, 0] * self.steps_per_day).round().long()

    def active(self, x: Tensor) -> Tensor:
        """J, (n, 1): whether an activation is under way. The threshold lies between two dates, clear of rounding."""
        return x[:, CLOCK, None] < min((self.active_steps + 0.5) * self.dt, 1.5 * self.activation_duration)

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        offsets = self._drift_by_date.index_select(0, self.date_index(t))
        resting, activated = torch.addmm(offsets, torch.cat([x, y], 1), self._drift_slopes).chunk(2, 1)
        return torch.where(self.active(x), activated, resting)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._volatility.expand(len(x), -1, -1)

    def intensity(self, t: Tensor, x: Tensor) -> Tensor:
        demand = x[:, MEAN_DEMAND, None]
        if self.constant_intensity is not None:
            return torch.full_like(demand, self.constant_intensity)
        steepness = self.intensity_steepness
        rate = ((demand - 0.5) * steepness).exp() - math.exp(-steepness / 2)
        return rate.clamp(0, _CERTAIN_COUNT / self.dt)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return -x * self._clock_only

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        # Several activations in one step restart the clock once.
        return torch.addcmul(x, x, jumps.count.sign() * self._clock_only, value=-1)

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return x * self._clock_only * (torch.expm1(self.intensity(t, x) * -self.dt) / self.dt)

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        assert jumps is not None
        moved = self.after_jumps(t, x, jumps).add(self.drift(t, x, y), alpha=self.dt)
        return torch.addmm(moved, brownian, self._volatility.T)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return self.storage_cost * (x @ self._terminal_slopes)

    def terminal(self, x: Tensor) -> Tensor:
        return self.terminal_slope + self.terminal_cost * (x @ self._terminal_slopes)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        linear = torch.addmm(self._features_by_date.index_select(0, self.date_index(t)), x, self._feature_slopes)
        clock = x[:, CLOCK, None].clamp(self.dt, (self.active_steps + 1) * self.dt)
        return torch.cat([linear, clock, self.active(x)], 1)

    def controls(self, t: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """One consumer's effort α and the mean effort α̂ in kW, each (n, 1)."""
        drift = self.drift(t, x, y)
        return drift[:, STORAGE, None], drift[:, MEAN_STORAGE, None]

    def exact_solution(self) -> ExactSolution:
        """The solution by backward induction, with `y0`, `cost` and `value(t, x)`. It is computed once."""
        if not self._exact:
            self._exact.append(ExactSolution(self))
        return self._exact[0]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.exact_solution().value(t, x)


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _follow(load: np.ndarray, pull: float) -> np.ndarray:
    """E[Q̂] on each date."""
    mean = [load[0]]
    for level in load[:-1]:
        mean.append(mean[-1] + pull * (level - mean[-1]))
    return np.array(mean)
