"""The game, or the aggregator's problem, as a forward-backward system."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError, real, whole
from ..core.notes import note
from ..core.parts import store_as
from ..equation.declarations import CommonNoise, MeanField
from ..equation.grid import MAX_TIME_STEPS
from ..equation.scheme.euler import diffuse
from ..files.meters.readings import Choices
from ..noise.jumps import JumpStep
from ..noise.poisson import Cox
from ..problems.convergence import converged
from .comfort import PAPERS, Costs, checked, from_elasticity
from .curved import CurvedSolution
from .demand import (
    USUAL,
    Fluctuations,
    distance_from_profile,
    estimate_fluctuations,
    level_leading,
    mean_following,
    negative_demand,
)
from .economy import Economy
from .exact import Induction, LinearSolution
from .profile import Load, Profile, resolve_profile
from .report import GridReport
from .scale import USUAL_LEVEL, fitted_level, note_idle_activations, refuse_a_wrong_scale
from .state import CLOCK, DEMAND, MEAN_DEMAND, MEAN_STORAGE, NAMES, STANDARD_DEMAND, STORAGE
from .tariff import resolve_tariff

_HARMONICS = 3
_PRICE_BASE, _PRICE_SLOPE = 6.16, 87.43
# Under common noise a batch needs many groups. Without it, one large group has the least bias.
_PARTICLES, _PARTICLES_WITHOUT_COMMON_NOISE = 16, 256


class SmartGrid(Economy):
    """Consumers shift their demand against a spot price and random calls to hold the total at a target.

    A hat is the mean given the common noise, and time is in days. X is (Q̂, Q, R, Ŝ, S): demand, the time since the
    last activation, and the energy shifted so far. Y is (Y, Ŷ), the marginal cost of shifted energy. W is
    (common, own). docs/smart-grid.md has the equations.

    A subclass may replace `cost_of_effort`, `cost_of_consumption`, `cost_of_storage`, `final_cost`, `spot_price` and
    `penalty_rate`. With a cost of its own, or with `max_effort`, the mean effort comes from particles, and Y has one
    component.

    Args:
        days: T.
        steps_per_day: 1 / dt.
        standard_share: pi, the share of consumers who have no contract and do not adapt.
        price_base: p0, in the spot price p0 + p1 * mean consumption, which is for a MWh. By default 6.16. A list, a
            file or a pandas Series gives a tariff or day-ahead prices, for one day or the whole horizon.
        price_slope: p1, for a MWh and each kW. By default 87.43, or 0 with an `elasticity` and a `price_base`.
        divergence_base: f0, for a MWh, in the penalty rate f0 + f1 * (mean consumption - target) of an activation.
        divergence_slope: f1, for a MWh and each kW. By default 10,000.
        activation_duration: theta, in days.
        intensity_steepness: gamma. Activations come at the rate exp(-gamma / 2) (exp(gamma Q̂) - 1).
        planner: Solve the aggregator's problem in place of the game.
        effort_cost: A, for a MWh and each kW. By default 150.
        storage_cost: C, for a MWh and each kW and day². By default 80.
        demand_charge: K, for a MWh and each kW. By default 50.
        terminal_slope: h1, for a MWh. By default 0.
        terminal_cost: h2, for a MWh and each kW and day. By default 600.
        mean_reversion: mu, for each day. By default 5.
        own_volatility: sigma, in kW for the root of a day. By default 0.3.
        common_volatility: sigma0, in the same unit. By default 0.1.
        target_fraction: beta. The target is beta E[Q̂].
        profile: chi in kW, for one day or the whole horizon: a meter file, a pandas Series or a list. By default,
            a synthetic household.
        profile_minutes: The spacing of profile values that come without times, where their number leaves it open.
        standard_profile: The standard consumers' own profile. By default, the active consumers'.
        standard_mean_reversion: Their own mu.
        standard_common_volatility: Their own sigma0.
        constant_intensity: If given, the number of activations in a day, whatever the demand.
        constant_target: If given, the target in kW.
        peak_price: Adds peak_price * max(total consumption - capacity, 0)² to the spot price.
        capacity: In kW for each consumer.
        max_effort: If given, the bound on each household's |α| in kW.
        particles: How many households are simulated together, where the mean effort comes from particles.
        activation_level: The demand in kW at which activations come once a day. "auto" fits it to the profile. By
            default 0.5, or "auto" with `calibrate`.
        profile_unit: W, kW, MW, Wh, kWh or MWh, where the file does not say. By default kW.
        profile_column: The name or the number (from 1) of the file's column, or a series that the file lists.
            A list of them is added up.
        profile_date: The day to take from a long file, as 2030-01-31. By default, the mean day.
        standard_profile_column: The column of `standard_profile`.
        calibrate: Make the mean demand equal the profile. From a week or more of readings, also estimate those of
            `mean_reversion`, `own_volatility` and `common_volatility` that are not given.
        profile_meters: The columns or series that are each one household, or "all". Their mean is the profile. With
            `calibrate`, a file that plainly lists households needs no such list.
        profile_time_zone: Such as Europe/London: the zone into which the file's UTC times are moved.
        price_unit: per_MWh, per_kWh or cents_per_kWh, where a file does not say. For numbers, by default per_MWh.
        price_column, price_date, price_minutes, price_time_zone: For `price_base`, as those of the profile.
        elasticity: The share by which consumption moves for a share of change in the price, such as 0.1. It sets those
            of A, C, K, h1, h2 and f1 that are not given, in the currency of the prices.
    """

    step_follows = ("drift", "diffusion", "jump", "after_jumps", "jump_compensator")

    def __init__(
        self,
        days: float = 2.0,
        steps_per_day: int = 48,
        standard_share: float = 0.1,
        price_base: float | Sequence[float] | dict[str, Any] | Path | None = None,
        price_slope: float | None = None,
        divergence_base: float = 0.0,
        divergence_slope: float | None = None,
        activation_duration: float = 0.12,
        intensity_steepness: float = 30.0,
        planner: bool = False,
        effort_cost: float | None = None,
        storage_cost: float | None = None,
        demand_charge: float | None = None,
        terminal_slope: float | None = None,
        terminal_cost: float | None = None,
        mean_reversion: float | None = None,
        own_volatility: float | None = None,
        common_volatility: float | None = None,
        target_fraction: float = 0.8,
        profile: Profile | None = None,
        profile_minutes: float | None = None,
        standard_profile: Profile | None = None,
        standard_mean_reversion: float | None = None,
        standard_common_volatility: float | None = None,
        constant_intensity: float | None = None,
        constant_target: float | None = None,
        peak_price: float = 0.0,
        capacity: float = 0.0,
        max_effort: float | None = None,
        particles: int | None = None,
        activation_level: float | str | None = None,
        profile_unit: str | None = None,
        profile_column: Any = None,
        profile_date: Any = None,
        standard_profile_column: Any = None,
        calibrate: bool = False,
        profile_meters: Any = None,
        profile_time_zone: str | None = None,
        price_unit: str | None = None,
        price_column: Any = None,
        price_date: Any = None,
        price_minutes: float | None = None,
        price_time_zone: str | None = None,
        elasticity: float | None = None,
    ) -> None:
        self.days = real("days", days, above=0)
        self.steps_per_day = whole("steps_per_day", steps_per_day)
        steps = whole("days * steps_per_day", round(min(self.days * steps_per_day, 1e18), 6), most=MAX_TIME_STEPS)
        self.standard_share = real("standard_share", standard_share, least=0, most=1)
        self.elasticity = None if elasticity is None else real("elasticity", elasticity, above=0)
        if price_slope is None:
            # The paper's slope is in the paper's currency, which an elasticity is meant to do without.
            in_own_currency = elasticity is not None and price_base is not None
            price_slope = 0.0 if in_own_currency else _PRICE_SLOPE
            store_as(self, "price_slope", None, price_slope)
        self.price_slope = real("price_slope", price_slope, least=0)
        costs = checked(
            Costs(effort_cost, storage_cost, demand_charge, terminal_slope, terminal_cost, divergence_slope)
        )
        self.divergence_base = real("divergence_base", divergence_base)
        self.activation_duration = real("activation_duration", activation_duration, above=0, most=self.days)
        self.intensity_steepness = real("intensity_steepness", intensity_steepness, least=0)
        self.planner = planner
        self.peak_price, self.capacity = real("peak_price", peak_price, least=0), real("capacity", capacity)
        self.max_effort = None if max_effort is None else real("max_effort", max_effort, above=0)
        self.target_fraction = real("target_fraction", target_fraction, least=0)
        self.constant_intensity = constant_intensity
        if constant_intensity is not None:
            real("constant_intensity", constant_intensity, least=0)

        times, self.calibrate = np.arange(steps + 1) / steps_per_day, bool(calibrate)
        self._set_tariff(
            price_base,
            self._choices("price", price_minutes, price_unit, price_column, price_date, price_time_zone),
            times,
        )
        choices = self._choices(
            "profile", profile_minutes, profile_unit, profile_column, profile_date, profile_time_zone
        )
        meters = profile_meters if profile_meters is not None else self.calibrate or None
        load = standard = self._read_load("profile", profile, choices._replace(meters=meters), times)
        if standard_profile is not None:
            choices = choices._replace(column=standard_profile_column, owner="standard_")
            standard = self._read_load("standard_profile", standard_profile, choices, times)
        given = Fluctuations(mean_reversion, own_volatility, common_volatility)
        fit_note = self._set_fluctuations(given, load, standard_mean_reversion, standard_common_volatility)
        self._distinct = any(
            own is not None for own in (standard_profile, standard_mean_reversion, standard_common_volatility)
        )
        self.profile = load.values
        self.load, self.mean_demand = self._level_and_mean(load.values, self.mean_reversion)
        self.standard_load, self.standard_mean_demand = self._level_and_mean(
            standard.values, self.standard_mean_reversion
        )
        self._set_costs(costs)
        self.target = self.target_fraction * self.mean_demand
        if constant_target is not None:
            self.target = np.full_like(times, real("constant_target", constant_target))
        self.target_by_date = torch.from_numpy(self.target)
        if activation_level is None:
            activation_level = self.resolved_arguments["activation_level"] = "auto" if calibrate else USUAL_LEVEL
        fitted = activation_level == "auto"
        self.activation_level = (
            fitted_level(self.mean_demand) if fitted else real("activation_level", activation_level, least=1e-9)
        )
        # A stored profile has had its notes.
        if not isinstance(profile, dict):
            self._note(load, standard, fit_note, times, compare=profile is not None)
        if constant_intensity is None and activation_level == USUAL_LEVEL:
            is_listed = load.note is None and profile_unit is None and not isinstance(profile, dict)
            refuse_a_wrong_scale(float(self.profile.max()), self.intensity_steepness, load.unit_doubted, is_listed)
        self.active_steps = math.floor(activation_duration * steps_per_day + 1e-9)

        start = [load.values[0], load.values[0], 2 * activation_duration, 0.0, 0.0, standard.values[0]]
        common_states = [MEAN_DEMAND, CLOCK, MEAN_STORAGE, STANDARD_DEMAND]
        noise = CommonNoise(values=[1], states=common_states[: 3 + self._distinct], brownian=[0])
        field = self._mean_field(None if particles is None else whole("particles", particles, least=2, most=2**16))
        super().__init__(
            initial_state=start[: 5 + self._distinct],
            states=NAMES[: 5 + self._distinct],
            maturity=days,
            time_steps=steps,
            value_dim=2 if self.mean_closes else 1,
            brownian_dim=2,
            jumps=Cox(),
            discrete=True,
            report=GridReport(),
            common_noise=noise if self.mean_closes else None,
            mean_field=None if self.mean_closes else field,
        )
        self._tabulate_motion()
        self._tabulate_features(times)
        self._exact: list[Induction] = []
        if profile is not None and constant_intensity is None:
            note_idle_activations(self, load.unit_doubted)

    def _choices(self, prefix: str, minutes: Any, unit: Any, column: Any, date: Any, time_zone: Any) -> Choices:
        choices = Choices.checked(prefix, minutes, unit, column, date, time_zone)
        store_as(self, f"{prefix}_date", date, choices.date)
        return choices

    def _set_tariff(self, given: Any, choices: Choices, times: np.ndarray) -> None:
        tariff = resolve_tariff(_PRICE_BASE if given is None else given, choices, times)
        store_as(self, "price_base", given, tariff.stored)
        self._has_tariff = bool(np.ptp(tariff.values))
        self.price_base = float(tariff.values[:-1].mean() if self._has_tariff else tariff.values[0])
        self.surcharge_by_date = torch.from_numpy(tariff.values - self.price_base)

    def _set_costs(self, given: dict[str, float]) -> None:
        if self.elasticity is None:
            costs = PAPERS._asdict() | given
            for name, value in costs.items():
                store_as(self, name, None, value)
        else:
            # These are not stored, so that they follow the elasticity and the prices when a derivative moves those.
            costs = from_elasticity(self, self.elasticity, given)
            if kept := [name for name in given if name != "divergence_slope"]:
                note(f"elasticity does not set {', '.join(kept)}, which you gave")
        vars(self).update(costs)

    def _set_fluctuations(
        self, given: Fluctuations, load: Load, standard_reversion: Any, standard_volatility: Any
    ) -> str:
        """Returns what the note of a calibrated model says of them."""
        # Past one reversion in a step, the discrete demand would overshoot the profile.
        most, dt = {"mean_reversion": float(self.steps_per_day)}, 1 / self.steps_per_day
        for name, value in given._asdict().items():
            if value is not None:
                real(name, value, least=0, most=most.get(name))
        found, warnings = estimate_fluctuations(load.history if self.calibrate else None, given, dt)
        told = []
        for name, own, estimate, usual in zip(given._fields, given, found, USUAL, strict=True):
            value = self.resolved_arguments[name] = _or(estimate, usual)
            setattr(self, name, real(name, value, least=0, most=most.get(name)))
            origin = "as given" if own is not None else "the default" if estimate is None else "estimated"
            told.append(f"{name} {value:.3g} ({origin})")
        self.standard_mean_reversion = real(
            "standard_mean_reversion", _or(standard_reversion, self.mean_reversion), least=0, most=self.steps_per_day
        )
        self.standard_common_volatility = real(
            "standard_common_volatility", _or(standard_volatility, self.common_volatility), least=0
        )
        volatility = math.hypot(self.own_volatility, self.common_volatility)
        warnings += negative_demand(load.values, volatility, self.mean_reversion, dt)
        return ", ".join(told) + "".join(f". The fit is poor: {warning}" for warning in warnings)

    def _level_and_mean(self, profile: np.ndarray, reversion: float) -> tuple[np.ndarray, np.ndarray]:
        """The level that demand reverts to, and the mean demand."""
        pull = reversion / self.steps_per_day
        level = level_leading(profile, pull) if self.calibrate else profile
        return level, mean_following(level, profile[0], pull)

    def _note(self, load: Load, standard: Load, fit: str, times: np.ndarray, compare: bool) -> None:
        """One note for the profile: what was read, and how the model relates to it."""
        if self.calibrate:
            remark: str | None = (
                f"Calibrated to the profile, with activation_level {self.activation_level:.3g} kW, {fit}"
            )
        else:
            remark = distance_from_profile(self.mean_demand, self.profile, times) if compare else None
        for text in (". ".join(filter(None, (load.note, remark))), standard is not load and standard.note):
            if text:
                note(text)

    def _read_load(self, name: str, given: Profile | None, choices: Choices, times: np.ndarray) -> Load:
        load = resolve_profile(name, given, choices, times)
        self.resolved_arguments[name] = load.stored
        return load

    def _mean_field(self, particles: int | None) -> MeanField:
        if self.common_volatility or self.standard_common_volatility or self.constant_intensity != 0:
            return MeanField(particles or _PARTICLES, common_brownian=[0], common_jumps=[0])
        return MeanField(particles or _PARTICLES_WITHOUT_COMMON_NOISE)

    def _tabulate_motion(self) -> None:
        """Each demand reverts to its profile, and the clock runs. Matrices keep the roll-out to a few calls."""
        d, dates = self.dim, self.time_steps + 1
        slopes, by_date, volatility = np.zeros((d, d)), np.zeros((dates, d)), np.zeros((d, 2))
        by_date[:, CLOCK], volatility[DEMAND, 1] = 1, self.own_volatility
        for index, load, reversion, common in [
            (MEAN_DEMAND, self.load, self.mean_reversion, self.common_volatility),
            (DEMAND, self.load, self.mean_reversion, self.common_volatility),
            (STANDARD_DEMAND, self.standard_load, self.standard_mean_reversion, self.standard_common_volatility),
        ][: 2 + self._distinct]:
            slopes[index, index], by_date[:, index], volatility[index, 0] = -reversion, reversion * load, common
        self._own_slopes, self._own_by_date, self._volatility = map(torch.from_numpy, (slopes, by_date, volatility))
        identity = torch.eye(d, dtype=torch.float64)
        self._clock_only, self._storages = identity[CLOCK], identity[:, [STORAGE, MEAN_STORAGE]]
        self._linear: tuple[Tensor, Tensor] | None = None
        if self.linear_quadratic:
            self._linear = self._read_off_linear_drift()

    def _read_off_linear_drift(self) -> tuple[Tensor, Tensor]:
        """The slopes in (x, y), and each date's offsets, of the drift at rest and then during an activation."""
        d, t = self.dim, torch.arange(self.time_steps + 1, dtype=torch.float64)[:, None] * self.dt
        slopes, offsets = [], []
        for clock in (2 * self.maturity + 1, -2.0):
            origin = torch.cat([clock * self._clock_only, t.new_zeros(2)])
            points = torch.cat([origin + torch.eye(d + 2), origin.expand(len(t), -1)])
            with torch.no_grad():
                drifts = self._drift(torch.cat([t.new_zeros(d + 2, 1), t]), points[:, :d], points[:, d:], None)
            slopes.append(drifts[: d + 2] - drifts[d + 2])
            offsets.append(drifts[d + 2 :])
        return torch.cat(slopes, 1), torch.cat(offsets, 1)

    def _tabulate_features(self, times: np.ndarray) -> None:
        """The networks see deviations, which are small beside the levels, and where in the day each date lies."""
        d = self.dim
        mixing = np.eye(d)
        mixing[MEAN_DEMAND, DEMAND] = mixing[MEAN_STORAGE, STORAGE] = -1
        mixing[CLOCK, CLOCK] = 0
        angles = 2 * np.pi * times[:, None] * np.arange(1, _HARMONICS + 1)
        calendar = np.column_stack([self.load, self.mean_demand, np.sin(angles), np.cos(angles)])
        if self._has_tariff:
            calendar = np.column_stack([calendar, self.surcharge_by_date.numpy()])
        offsets = np.zeros((len(times), d))
        offsets[:, MEAN_DEMAND] = -self.mean_demand
        offsets[:, STANDARD_DEMAND:] = -self.standard_mean_demand[:, None]
        keep = np.arange(d + calendar.shape[1]) != CLOCK
        self._feature_slopes = torch.from_numpy(np.pad(mixing, ((0, 0), (0, calendar.shape[1])))[:, keep])
        self._features_by_date = torch.from_numpy(np.column_stack([offsets, calendar])[:, keep])

    def _drift(self, t: Tensor, x: Tensor, y: Tensor, mean: Tensor | None) -> Tensor:
        uncontrolled = torch.addmm(self._own_by_date.index_select(0, self.date_index(t)), x, self._own_slopes)
        return torch.addmm(uncontrolled, torch.cat(self.controls(t, x, y, mean), 1), self._storages.T)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, mean: Tensor | None = None) -> Tensor:
        if self._linear is None:
            return self._drift(t, x, y, mean)
        slopes, offsets = self._linear
        resting, activated = torch.addmm(
            offsets.index_select(0, self.date_index(t)), torch.cat([x, y], 1), slopes
        ).chunk(2, 1)
        return torch.where(self.active(x), activated, resting)

    def statistics(self, t: Tensor, x: Tensor, y: Tensor, mean: Tensor) -> Tensor:
        """The effort, whose mean sets the signal that it answers."""
        return self.controls(t, x, y, mean)[0]

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._volatility.expand(len(x), -1, -1)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return -x * self._clock_only

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        # Several activations in one step restart the clock once.
        return torch.addcmul(x, x, jumps.count.sign() * self._clock_only, value=-1)

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return x * self._clock_only * (torch.expm1(self.intensity(t, x) * -self.dt) / self.dt)

    def step(
        self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep, mean: Tensor | None = None
    ) -> Tensor:
        # A subclass's drift need not take the mean.
        drift = self.drift(t, x, y) if mean is None else self.drift(t, x, y, mean)
        moved = self.after_jumps(t, x, jumps).add(drift, alpha=self.dt)
        return moved + diffuse(self.diffusion(t, x, y), brownian)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return self.slope_of("cost_of_storage", x @ self._storages[:, : self.value_dim])

    def terminal(self, x: Tensor) -> Tensor:
        return self.slope_of("final_cost", x @ self._storages[:, : self.value_dim])

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        linear = torch.addmm(self._features_by_date.index_select(0, self.date_index(t)), x, self._feature_slopes)
        clock = x[:, CLOCK, None].clamp(self.dt, (self.active_steps + 1) * self.dt)
        return torch.cat([linear, clock, self.active(x)], 1)

    def why_not_exact(self) -> str | None:
        """Why there is no exact solution, or None if there is one."""
        if not self.mean_closes:
            return "with max_effort or a cost of your own, the mean effort obeys no equation of its own"
        if not self.linear_quadratic and not CurvedSolution.applies(self):
            return "the price is curved, and the standard consumers' demand has dynamics of its own"
        return None

    def exact_solution(self) -> Induction:
        """The solution by backward induction, with `y0`, `cost` and `value(t, x)`. It is computed once."""
        if reason := self.why_not_exact():
            raise InputError(f"this SmartGrid has no exact solution: {reason}")
        if not self._exact:
            self._exact.append((LinearSolution if self.linear_quadratic else CurvedSolution)(self))
        return self._exact[0]

    def reference(self) -> list[float] | None:
        if (exact := super().reference()) is None:
            return None
        solution = self.exact_solution()

        def at_level(level: int) -> float:
            try:
                return (solution if level == 1 else type(solution)(self, 2.0 ** (level - 1))).y0[0]
            except InputError:
                # It would not fit in memory.
                return math.nan

        best = converged(at_level, 1e-8 * abs(solution.cost), levels=2)
        return None if best is None else [value + best[0] - solution.y0[0] for value in exact]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        return None if self.why_not_exact() else self.exact_solution().value(t, x)


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value
