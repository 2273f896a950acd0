"""Finite differences for a `Problem` with one state, in float64. It shares no numerics with the package.

Each time step is implicit in the drift and the diffusion, and explicit in the jumps and the driver. The grids in time
and space are doubled until Richardson's extrapolation stops changing.
"""

import inspect
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, optimize, sparse, special

# Points in a cell, over which a term with a kink or a step is averaged.
CELL = (np.arange(8) - 3.5) / 8
# A truth that is less sure than this cannot judge an interval of half a percent.
USABLE = 1e-3


class Truth(NamedTuple):
    value: np.ndarray
    error: float = 0.0
    """The last change of the extrapolated value, as a share of its largest component."""

    @property
    def converged(self):
        return self.error <= USABLE


def true_value(problem, centre, width, reach=40.0, tolerance=3e-4, at=None, levels=5, scheme=None):
    """u at `at` = (t, x), by default at the start. The nodes are densest within `width` of `centre`."""
    values, limits = [], []
    for level in range(levels):
        values.append((scheme or Scheme)(problem, centre, width, reach, 300 * 2**level).solve(80 * 2**level, at))
        if level:
            limits.append(2 * values[-1] - values[-2])
        if level > 1:
            error = np.abs(limits[-1] - limits[-2]).max() / np.abs(limits[-1]).max()
            if error < (tolerance if level < 3 else USABLE):
                break
    return Truth(limits[-1], float(np.nan_to_num(error, nan=np.inf)))


def column(values):
    return torch.as_tensor(np.array(values, dtype=float)).reshape(len(values), -1)


def marks_and_masses(marks):
    """Cells of equal width in the normal score, out to tails of 1e-15."""
    if not isinstance(marks, torch.distributions.Distribution):
        return np.array([float(marks)]), np.ones(1)
    scores = np.linspace(-7.9, 7.9, 159)
    masses = np.exp(-(scores**2) / 2)
    return marks.icdf(torch.from_numpy(special.ndtr(scores))).numpy(), masses / masses.sum()


def is_among(time, occasions):
    return occasions is not None and any(abs(time - listed) < 1e-9 for listed in occasions.times)


class Scheme:
    def __init__(self, problem, centre, width, reach, nodes):
        self.problem, declared = problem, problem.declarations
        self.exercise, self.watch, self.events = declared.exercise, declared.watch, getattr(declared, "events", None)
        self.american = self.exercise is not None and self.exercise.continuous
        self.absorbing = self.watch is not None and self.watch.continuous
        ends, self.walls = zip(*(self._end(centre + side * reach * width) for side in (-1, 1)), strict=True)
        self.x = centre + width * np.sinh(np.linspace(*np.arcsinh((np.array(ends) - centre) / width), nodes))
        self.cells = (self.x[:, None] + np.gradient(self.x)[:, None] * CELL).ravel()
        self.to_cells = self.interpolation(self.cells)
        laws = problem.jumps if isinstance(problem.jumps, tuple) else [problem.jumps] * (problem.jumps is not None)
        self.sources = [self._source(index, law) for index, law in enumerate(laws)]

    def call(self, name, t, x, *more, **optional):
        method = getattr(self.problem, name)
        named = {key: value for key, value in optional.items() if key in inspect.signature(method).parameters}
        return method(column(np.full(len(x), t)), column(x), *more, **named).numpy()

    def inside(self, t, x):
        return (self.call("domain", t, x) > 0).all(1)

    def _end(self, far):
        """Where the nodes end on one side, and whether that is a boundary. Boundaries must stand still."""
        if not self.absorbing or self.inside(0.0, [far])[0]:
            return far, False
        start = float(self.problem.initial_state)
        wall = optimize.brentq(lambda x: self.call("domain", 0.0, [x]).min(), start, far, xtol=1e-14)
        return wall + 1e-11 * (wall - start), True

    def interpolation(self, points):
        """The matrix from the values on the nodes to those on the points. Beyond the ends it extends a long chord."""
        last, rows = len(self.x) - 1, np.arange(len(points))
        right = np.searchsorted(self.x, points).clip(1, last)
        left = np.where(points > self.x[-1], last - last // 10, right - 1)
        right = np.where(points < self.x[0], last // 10, right)
        share = (points - self.x[left]) / (self.x[right] - self.x[left])
        entries = np.r_[1 - share, share], (np.r_[rows, rows], np.r_[left, right])
        return sparse.csr_array(entries, shape=(len(points), len(self.x)))

    def _source(self, index, law):
        """Its jumps must not depend on the time, though their rate may."""
        given = inspect.signature(type(law).__init__).bind(law, *law.given_arguments[0], **law.given_arguments[1])
        given.apply_defaults()
        marks, masses = marks_and_masses(given.arguments["marks"])
        starts, every_mark = np.repeat(self.x, len(marks)), column(np.tile(marks, len(self.x)))
        landed = starts + self.call("jump", 0.0, starts, every_mark, source=index)[:, 0]
        mean = sparse.kron(sparse.eye_array(len(self.x)), masses[None], format="csr")
        stays = self.inside(0.0, landed) if self.absorbing else np.ones(len(landed), bool)
        paid = self.call("exit_value", 0.0, landed) * ~stays[:, None] if self.absorbing else np.zeros((len(landed), 1))
        return {
            "index": index,
            "rate": given.arguments.get("intensity"),
            "starts": starts,
            "marks": every_mark,
            "mean": mean,
            "mean_move": mean @ (landed - starts) * getattr(law, "compensated", True),
            "after": sparse.diags_array(stays * 1.0) @ self.interpolation(landed),
            "paid": paid,
        }

    def jump_terms(self, t, u):
        """∫ U dnu, the compensator of X, and the driver's G."""
        gain, compensator, jump_term = 0.0, np.zeros(len(u)), np.zeros_like(u)
        for source in self.sources:
            index, mean = source["index"], source["mean"]
            rate = source["rate"] or self.call("intensity", t, self.x, source=index)
            changes = source["after"] @ u + source["paid"] - np.repeat(u, len(source["starts"]) // len(u), 0)
            integrand = self.call("jump_integrand", t, source["starts"], source["marks"], column(changes), source=index)
            gain, jump_term = gain + rate * (mean @ changes), jump_term + rate * (mean @ integrand)
            compensator += np.ravel(rate) * source["mean_move"]
        return gain, compensator, jump_term

    def step_back(self, t, dt, u, volatility):
        """u one step earlier, and the volatility on the nodes. `t` is the middle of the step."""
        slope = np.gradient(u, self.x, axis=0)
        y, z = column(self.to_cells @ u), column(self.to_cells @ (slope * volatility))[:, :, None]
        drift = self.call("drift", t, self.cells, y, z=z).reshape(len(u), -1)
        variance = self.call("diffusion", t, self.cells, y, z=z).reshape(len(u), -1) ** 2
        if not variance.size:
            variance = np.zeros_like(drift)
        # The equation divided by the variance has a meaning across a step in it, so that is what is averaged.
        weights = 1 / variance.clip(min=1e-200)
        drift, variance = (drift * weights).sum(1) / weights.sum(1), 1 / weights.mean(1)
        volatility = np.sqrt(variance)[:, None]
        gain, compensator, jump_term = self.jump_terms(t, u)
        z = column(slope * volatility)[:, :, None]
        # An end node has no diffusion to smooth it, so a square of its slope would feed on itself.
        z[[0, -1]] = 0
        target = u + dt * (gain + self.call("driver", t, self.x, column(u), z, column(jump_term)))
        bands = self._bands(drift - compensator, variance, dt)
        for end, wall in zip((0, -1), self.walls, strict=True):
            if wall:
                target[end] = self.call("exit_value", t, self.x[[end]])[0]
            else:
                inner = len(u) // 10 * (-1 if end else 1)
                chord = (u[end] - u[inner]) / (self.x[end] - self.x[inner])
                target[end] += dt * (drift - compensator)[end] * chord
        return self._implicit(bands, target, t - dt / 2), volatility

    def _bands(self, flow, variance, dt):
        """I - dt L on the inner nodes. The variance is raised where central differences would oscillate."""
        below, above = np.diff(self.x)[:-1], np.diff(self.x)[1:]
        flow, variance = flow[1:-1], variance[1:-1]
        variance = np.maximum(variance, np.maximum(flow * above, -flow * below))
        down, up = (variance - flow * above) / below, (variance + flow * below) / above
        bands = np.zeros((3, len(self.x)))
        bands[0, 2:], bands[2, :-2] = -dt * up / (below + above), -dt * down / (below + above)
        bands[1] = 1
        bands[1, 1:-1] -= bands[0, 2:] + bands[2, :-2]
        return bands

    def _implicit(self, bands, target, t):
        """With a continuous right, the penalty method: nodes under the obstacle are tied to it until none is left."""
        u = linalg.solve_banded((1, 1), bands, target, check_finite=False)
        if not self.american:
            return u
        obstacle, tied = self.call("obstacle", t, self.x), np.zeros(len(u), bool)
        for _ in range(100):
            under = (u < obstacle)[:, 0]
            under[[0, -1]] &= ~np.array(self.walls)
            if (under == tied).all():
                break
            tied, penalty = under, 1e9 * under
            stiffened = bands + np.array([0, 1, 0])[:, None] * penalty
            u = linalg.solve_banded((1, 1), stiffened, target + penalty[:, None] * obstacle, check_finite=False)
        return u

    def before_date(self, t, x, after):
        """u just before a date on the states x, where `after` gives it just after."""
        if is_among(t, self.events):
            y = self.call("event_value", t, x, column(after(self.call("event_state", t, x)[:, 0])))
        else:
            y = after(x)
        if self.american or is_among(t, self.exercise):
            y = np.maximum(y, self.call("obstacle", t, x))
        if is_among(t, self.watch):
            y = np.where(self.inside(t, x)[:, None], y, self.call("exit_value", t, x))
        return y

    def solve(self, steps, at=None):
        problem, volatility = self.problem, np.zeros((len(self.x), 1))
        start, state = at or (0.0, float(problem.initial_state))
        knots = [start, *(knot for knot in problem.declarations.grid.knots if knot > start + 1e-9)]

        def after(x):
            return problem.terminal(column(x)).numpy()

        for earlier, later in reversed(list(pairwise(knots))):
            u = self.before_date(later, self.cells, after).reshape(len(self.x), len(CELL), -1).mean(1)
            count = steps // 80 * max(4, round(80 * (later - earlier) / problem.maturity))
            # Short steps first. A step in u has slopes whose square would otherwise be counted for far too long.
            for end, begin in pairwise(later - (later - earlier) * np.linspace(0, 1, count + 1) ** 2):
                u, volatility = self.step_back((begin + end) / 2, end - begin, u, volatility)

            def after(x, u=u):
                return self.interpolation(x) @ u

        return self.before_date(start, np.array([state]), after)[0]
