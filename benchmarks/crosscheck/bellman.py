"""Finite differences for a control problem with one state and one control, in float64.

On each time step, each node takes the best of a fine list of controls. No list covers a set without bounds, so there
the Hamiltonian must be a parabola, and the node takes its vertex. Jumps must have a single size for each source.
"""

import numpy as np
from scipy import linalg

from .differences import Scheme, column

CONTROLS = 81


class Bellman(Scheme):
    """The problem gives the `ends` of its controls, and their size `a_unit`."""

    def __init__(self, problem, *grid):
        super().__init__(problem, *grid)
        declared = problem.declarations.control
        self.sense, self.unbounded = declared.sense, np.isinf(problem.ends).any()
        if self.unbounded:
            listed = problem.a_unit * np.arange(3.0)
        elif declared.choices is None:
            listed = np.linspace(*problem.ends, CONTROLS)
        else:
            listed = declared.choices[:, 0].numpy()
        low, high = (np.asarray(end, float).ravel() for end in problem.control_bounds(None, column(self.x)))
        self.listed = listed[:, None].repeat(len(self.x), 1).clip(low, high)

    def _source(self, index, law):
        return index, law

    def under_each_control(self, name, t, *more, **optional):
        return self.call(name, t, self.states, *more, control=self.controls, **optional).reshape(-1, len(self.x))

    def jump_terms(self, t, u):
        """∫ U dnu, and the compensator of X."""
        gain = compensator = 0.0
        for index, law in self.sources:
            cox = law.state_dependent
            rate = self.under_each_control("intensity", t, source=index) if cox else law.given_arguments[0][0]
            mark = column(np.full(len(self.states), law.given_arguments[0][0 if cox else 1]))
            moves = self.under_each_control("jump", t, mark, source=index)
            landed = (self.x + moves).ravel()
            after = np.interp(landed, self.x, u)
            if self.absorbing:
                after = np.where(self.inside(t, landed), after, self.call("exit_value", t, landed)[:, 0])
            gain, compensator = (
                gain + rate * (after.reshape(moves.shape) - u),
                compensator + rate * moves * law.compensated,
            )
        return gain, compensator

    def terms(self, t, u, controls):
        """The Hamiltonian, the flow, the variance and the rest, each (controls, nodes) as `controls` is."""
        self.controls, self.states = column(controls.ravel()), np.tile(self.x, len(controls))
        y = column(np.tile(u, len(controls)))
        gain, compensator = self.jump_terms(t, u)
        flow = self.under_each_control("drift", t, y) - compensator
        variance = self.under_each_control("diffusion", t, y) ** 2
        rest, slopes = gain + self.under_each_control("driver", t, y, None, None), np.diff(u) / np.diff(self.x)
        curvature = np.r_[0, np.diff(slopes) / np.gradient(self.x)[1:-1], 0]
        return flow * np.gradient(u, self.x) + variance * curvature / 2 + rest, flow, variance, rest

    def step_back(self, t, dt, u, volatility):
        u, nodes, controls = u[:, 0], np.arange(len(u)), self.listed
        if self.unbounded:
            left, middle, right = self.terms(t, u, controls)[0]
            vertex = controls[1] * (1 + (left - right) / (2 * (left - 2 * middle + right)))
            controls = vertex[None].clip(*self.problem.ends)
        hamiltonian, flow, variance, rest = self.terms(t, u, controls)
        best = (self.sense * hamiltonian).argmax(0)
        target = u + dt * rest[best, nodes]
        for end, wall in zip((0, -1), self.walls, strict=True):
            target[end] = self.call("exit_value", t, self.x[[end]])[0, 0] if wall else u[end]
        bands = self._bands(flow[best, nodes], variance[best, nodes], dt)
        return linalg.solve_banded((1, 1), bands, target)[:, None], volatility
