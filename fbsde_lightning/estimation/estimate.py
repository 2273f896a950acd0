"""The corrected Y0 of the continuous-time equation, with each part of its error."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.ranks import ALONE, Ranks
from ..core.statistics import Array
from ..solvers.fitted import FittedModel
from .bounds import duality_gaps
from .diagnosis import Diagnosis
from .extrapolation import TO_THE_LIMIT, extrapolate
from .first_date import FirstDate
from .sampling import EXAMINED, MORE_PARTICLES, Sampler
from .tally import Mean, Tally
from .verdict import ADVICE, USUAL_TOLERANCE, Estimate, percent, relative, yardstick

# Halving the exercise dates loses 1 to 1.23 times what the step to continuous exercise gains: 1 where jumps carry X
# into the exercise region, and more where it diffuses in, since the rule is then not the best for the fewer dates.
_PREMIUM, _PREMIUM_DOUBT = 0.9, 0.25
# The answer lies this share of the way from the lower bound to the upper. The lower is the tighter, since its error
# is of second order in the network's, and the dual's is of first order. The interval reaches both.
_GAP_SHARE = 0.15
# The adjoint comes from learned slopes, so this share of the Newton step may itself be wrong.
_ADJOINT_DOUBT = 0.25
# The second-order terms are sized from a mean error, which may be larger just where the equation bends most.
_CURVATURE_DOUBT = 1.25
# The bias is about c / particles, and what is left of it may be this share.
_PARTICLE_DOUBT = 0.25
# Without a tolerance: (the relative margin to aim at, the most work to spend on it), in units of the training's points.
_EFFORT = ((2e-5, 1.5), (2e-3, 5.0))
_EFFORT_WITH_STOPS = ((2e-5, 1.5), (5e-4, 10.0))
_FEWEST_BATCHES = 6


class Answer(NamedTuple):
    """Each array is (k,)."""

    value: Array
    parts: dict[str, Array]
    size: Array
    """What relative errors are measured against."""

    @property
    def half_width(self) -> Array:
        return np.sum(list(self.parts.values()), 0)

    def share(self, *names: str) -> float:
        """The relative error that these parts make up, or all of them."""
        return relative(np.sum([self.parts[name] for name in names or self.parts], 0), self.size)

    @property
    def largest(self) -> str:
        scale = np.maximum(self.size, self.half_width).clip(min=1e-300)
        return max(self.parts, key=lambda name: float(np.nan_to_num(self.parts[name] / scale, nan=np.inf).max()))


class Estimator:
    """Building one takes a first look. `sharpen` then spends more paths, where they help most."""

    def __init__(self, model: FittedModel, seed: int, ranks: Ranks = ALONE) -> None:
        self._model, self.ranks = model, ranks
        with model.evaluating():
            self._sampler = sampler = Sampler(model, seed)
            self.equation = equation = sampler.equation
            self._base = _filled(sampler.on_trained_grid(), EXAMINED)
            self.diagnosis = Diagnosis(model, sampler.symptoms)
            self._first_date, self._own_y0 = FirstDate(equation), model.y0.cpu().double().numpy()
            american = equation.calendar.always_offered and self.diagnosis.refinable
            # For each tally, the weights with which its quantities enter the answer.
            self._premium = _PREMIUM * american
            self._terms: list[tuple[Tally, tuple[float, ...]]] = [(self._base, (1 + self._premium, -self._premium))]
            self._grids = self._particles = self._gaps = None
            if self.diagnosis.refinable:
                self._grids = _filled(sampler.on_three_grids())
                self._terms.append((self._grids, TO_THE_LIMIT))
            if equation.mean_field is not None:
                self._particles, weight = _filled(sampler.with_more_particles()), MORE_PARTICLES / (MORE_PARTICLES - 1)
                self._terms.append((self._particles, (-weight, weight)))
            if model.decisions.present:
                size = max(float(np.abs(self._base.mean(1, 0).value).max()), 1e-30)
                self._gaps = _filled(duality_gaps(model, sampler, seed, self.diagnosis.mismatch.max() / size))
                self._terms.append((self._gaps, (_GAP_SHARE, -_GAP_SHARE)))

    @property
    def work(self) -> float:
        return sum(tally.work for tally, _ in self._terms)

    def work_for(self, share: float) -> float:
        """About how much work in all would bring the sampling error down to this share."""
        size = self.answer().size
        roots = [relative(t.mean(*weights).margin, size) * t.work**0.5 for t, weights in self._terms]
        return float(sum(roots) / share) ** 2

    def sharpen(self, share: float, most_work: float, keep_going: Callable[[Answer], bool] = lambda _: True) -> None:
        """Until the sampling error is under this share, or small beside the rest of the error."""
        with self._model.evaluating(), self._second_core() as apply:
            while self.work < most_work and keep_going(answer := self.answer()):
                sampling = answer.share("sampling")
                rest = relative(answer.half_width - answer.parts["sampling"], answer.size)
                if not np.isfinite(answer.half_width).all() or sampling <= share or (sampling < rest / 4 < np.inf):
                    return
                scale = np.maximum(answer.size, answer.half_width).clip(min=1e-300)
                gains = [
                    relative(tally.mean(*weights).margin, scale) ** 2 / tally.work for tally, weights in self._terms
                ]
                tally = self._terms[int(np.argmax(gains))][0]
                if len(tally) < 3 * EXAMINED:
                    # These also feed the checks, in order.
                    tally.add()
                else:
                    tally.add(4, apply)

    @contextmanager
    def _second_core(self) -> Iterator[Any]:
        """A map over two threads, where torch's own would gain nothing on arrays this small."""
        spare = torch.get_num_threads() == 1 and "OMP_NUM_THREADS" not in os.environ and (os.cpu_count() or 1) > 1
        if self.ranks.count > 1:
            yield self.ranks.map
            return
        if not spare or self.equation.start.device.type != "cpu":
            yield map
            return
        # Whether gradients are recorded is set for each thread.
        with ThreadPoolExecutor(2, initializer=torch.set_grad_enabled, initargs=(False,)) as pool:
            yield pool.map

    def answer(self) -> Answer:
        means = [tally.mean(*weights) for tally, weights in self._terms]
        value = np.sum([mean.value for mean in means], 0)
        parts = {name: np.zeros_like(value) for name in ADVICE}
        parts["sampling"] = np.sqrt(np.sum([mean.margin**2 for mean in means], 0))
        parts["truncation"] = self.diagnosis.truncation
        on_own_grid, on_finer_grids = self._second_order()
        parts["training"] = on_own_grid + self._training_error()
        parts["grid"] = on_finer_grids + _PREMIUM_DOUBT * self._premium * np.abs(self._base.mean(1, -1).value)
        if self._grids is not None:
            limit = extrapolate(self._grids)
            value = value + limit.change.value - means[1].value
            parts["grid"] = parts["grid"] + limit.error + self.diagnosis.unseen.share * np.abs(value)
        if self._particles is not None:
            bias = self._particles.mean(-1, 1)
            parts["particles"] = _PARTICLE_DOUBT * (np.abs(bias.value) - bias.margin / 2).clip(min=0)
        # Sums of float32 are no better than this.
        parts["sampling"] += 8 * torch.finfo(self.equation.start.dtype).eps * np.abs(value)
        value, parts = self._first_date.with_errors(value, parts)
        return Answer(value, parts, yardstick(value, np.sum(list(parts.values()), 0), self.diagnosis.paid))

    def _second_order(self) -> tuple[Array, Array]:
        """The size of the second-order terms: as far as they are on the trained grid too, and what finer grids add."""
        curvatures, zero = self._sampler.curvatures, np.zeros(self.equation.value_dim)
        sizes = [
            torch.stack(curvatures[grid]).mean(0).cpu().numpy() for grid in sorted(curvatures, key=lambda g: g.steps)
        ]
        if len(sizes) < 3:
            return _CURVATURE_DOUBT * sum(sizes, zero), zero
        # What no network could hedge vanishes with the step, and is no error at all.
        limit = ((sizes[0] - 6 * sizes[1] + 8 * sizes[2]) / 3).clip(sizes[2] / 4, sizes[2])
        return _CURVATURE_DOUBT * np.minimum(limit, sizes[0]), _CURVATURE_DOUBT * (limit - sizes[0]).clip(min=0)

    def _training_error(self) -> Array:
        error, dependence = self.diagnosis.unmeasured.copy(), self._model.dependence
        if self._sampler.steering is not None:
            error += _CURVATURE_DOUBT * self._sampler.steering.size().cpu().numpy()
        if dependence.coupled or dependence.nonlinear:
            step = self.newton_step()
            error += _ADJOINT_DOUBT * (np.abs(step.value) - step.margin / 2).clip(min=0)
        if self._gaps is None:
            return error
        upward, downward = self._gaps.mean(1 - _GAP_SHARE, _GAP_SHARE), self._gaps.mean(_GAP_SHARE, 1 - _GAP_SHARE)
        return error + np.maximum(upward.value, downward.value)

    def newton_step(self) -> Mean:
        """How far fresh paths move the solver's own Y0, on its own grid."""
        own = self._base.mean(1, 0)
        return Mean(self._first_date(own.value) - self._own_y0, own.margin)

    def _bounds(self) -> dict[str, Any]:
        if self._gaps is None:
            return {}
        learned, dependence, decisions = self._base.mean(1, 0), self._model.dependence, self._model.decisions
        found: dict[str, Any] = {}
        for name, weights, is_dual in (
            ("lower", (0, -1), not decisions.convex),
            ("upper", (1, 0), not decisions.concave),
        ):
            gap = self._gaps.mean(*weights)
            # Where a wrong decision is rare, no sampled path need show one. One more might, as large as the mismatch.
            gap_margin = np.maximum(gap.margin, self.diagnosis.mismatch / self._gaps.paths) * is_dual
            found[f"{name}_bound"] = self._first_date(learned.value + gap.value).tolist()
            found[f"{name}_bound_margin"] = np.hypot(learned.margin, gap_margin).tolist()
        plain = not (
            dependence.coupled or dependence.nonlinear or dependence.needs_z or dependence.driver_uses_jump_term
        )
        calendar = self.equation.calendar
        dates = {*calendar.exercise_dates, *(calendar.event_dates if calendar.has_event_value else ())}
        return found | {"bounds_hold": plain and decisions.give_bounds, "bound_dates": len(dates - {0})}

    def causes(self) -> list[str]:
        """What stands against the answer, whatever its interval says."""
        causes = self.diagnosis.causes(self.newton_step())
        if not np.isfinite(self.answer().half_width).all():
            causes.insert(0, "fresh paths give values that are not finite")
        return causes

    def report(self, tolerance: float | None = None) -> Estimate:
        answer, warnings, notes = self.answer(), self.causes(), self.diagnosis.notes()
        own = relative(np.abs(self._own_y0 - answer.value) - answer.half_width, answer.size)
        if own > USUAL_TOLERANCE and np.isfinite(own):
            notes.append(f"the solver's own values, which predict gives, are {percent(own)} from the answer at time 0")
        tolerance, share = tolerance or USUAL_TOLERANCE, answer.share()
        if share > tolerance:
            largest = answer.largest
            warnings.append(f"its error may be {percent(share)}, mostly from {largest}: {ADVICE[largest]}")
            base, weights = self._terms[0]
            if largest == "sampling" and (base.one_path(*weights) > answer.parts["sampling"] / 4).any():
                warnings.append("the value rests on a few rare paths")
            if self._grids is not None and not extrapolate(self._grids).settles:
                warnings.append("finer grids do not settle on a value, so the step is too long or unstable")
        return Estimate(
            answer.value.tolist(),
            np.stack(
                [
                    np.maximum(answer.value - answer.half_width, self._first_date.least),
                    answer.value + answer.half_width,
                ],
                1,
            ).tolist(),
            {name: part.tolist() for name, part in answer.parts.items()},
            answer.largest,
            share,
            tolerance,
            self.diagnosis.refinable,
            self.diagnosis.mismatch.tolist(),
            sum(tally.paths for tally, _ in self._terms)
            * (1 if (group := self.equation.population) is None else group.size),
            warnings,
            notes,
            self._bounds(),
        )


def _filled(tally: Tally, batches: int = _FEWEST_BATCHES) -> Tally:
    tally.add(batches)
    return tally


def estimate(model: FittedModel, seed: int, training_work: float, ranks: Ranks = ALONE) -> Estimate:
    """With as much work as is in proportion to the training, and more where the answer would otherwise be rough."""
    estimator = Estimator(model, seed, ranks)
    first_look, stops = estimator.work, estimator.equation.calendar.changes_value
    for share, effort in _EFFORT_WITH_STOPS if stops else _EFFORT:
        if not estimator.diagnosis.fatal:
            estimator.sharpen(share, effort * training_work + first_look * stops)
    return estimator.report()
