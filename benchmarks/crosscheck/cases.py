"""The case that a seed names: an equation of one of the families, with its truths, and what is asked of it."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import fbsde_lightning as fl

from .controls import linear_quadratic, random_control
from .differences import Truth
from .disguises import disguised, draw_disguise
from .equations import RandomEquation, draw_kinds
from .joined import joined
from .manufactured import manufactured
from .riccati import Affine, Crowd, Regulator

# By the seed's remainder, so that any twenty seeds in a row hold them all in these shares.
# None stands for an equation in one state.
FAMILIES = [
    None, manufactured, joined, None, manufactured, Regulator, None, manufactured, None, Affine,
    None, manufactured, joined, None, manufactured, Crowd, None, manufactured, None, manufactured,
]  # fmt: skip
TOLERANCES, SHIFT = (0.005, 0.01, 0.01, 0.02), 0.03


class Case(NamedTuple):
    problem: fl.Problem
    label: str
    several_states: bool
    tolerance: float
    truth: Callable[..., Truth]
    """From a tilt of the drift, and a point (t, x) or None."""
    point: tuple[float, list[float]] | None

    def slope(self):
        """The derivative in `tilt`."""
        below, above = (self.truth(tilt, None) for tilt in (-SHIFT, SHIFT))
        far_below, far_above = (self.truth(tilt, None) for tilt in (-2 * SHIFT, 2 * SHIFT))
        near, far = (above.value - below.value) / (2 * SHIFT), (far_above.value - far_below.value) / (4 * SHIFT)
        return Truth((4 * near - far) / 3, max(below.error, above.error))


def draw_case(seed):
    random, family = np.random.default_rng([seed, 5]), FAMILIES[seed % len(FAMILIES)]
    tolerance, distance = float(random.choice(TOLERANCES)), random.uniform(0.3, 2.5)
    if family is None:
        return _in_one_state(seed, tolerance, distance)
    problem = family(seed)
    label = f"{type(problem).__name__} d={problem.dim} {_named(problem.kinds)}"
    return Case(
        problem, label, True, tolerance, lambda tilt, at: family(seed, tilt).truth(at), problem.far_point(distance)
    )


def draw_control_case(seed):
    """One in four is linear-quadratic. All are asked for 1%."""
    family = random_control if seed % 4 else linear_quadratic
    problem, distance = family(seed), np.random.default_rng([seed, 5]).uniform(0.3, 2.5)
    label = f"{type(problem).__name__} d={problem.dim} {_named(problem.kinds)}"
    return Case(
        problem,
        label,
        problem.dim > 1,
        0.01,
        lambda tilt, at: family(seed, tilt).truth(at),
        problem.far_point(distance),
    )


def _named(kinds):
    return " ".join(f"{name}={kind}" for name, kind in kinds.items() if set(kind.split("+")) != {"none"})


def _in_one_state(seed, tolerance, distance):
    kinds = draw_kinds(seed)
    changes, point = draw_disguise(seed, kinds), distance if kinds["domain"] == "none" else 0.3
    problem = disguised(seed, **changes)

    def truth(tilt, at):
        plain = RandomEquation(seed, tilt=tilt).truth(at and (0.55, point))
        return plain._replace(value=plain.value * changes.get("y_unit", 1.0))

    state = problem.state(torch.full((1, 1), point, dtype=torch.float64))[0].tolist()
    return Case(problem, " ".join([_named(kinds), *changes]), False, tolerance, truth, (0.55 * problem.maturity, state))


def without_shortcuts(problem):
    """The same equation, of which nothing can be traced, so that it counts as coupled, nonlinear and deciding."""

    def opaque(method):
        @functools.wraps(method)
        def reading_its_arguments(self, *args, **kwargs):
            for given in args:
                if isinstance(given, torch.Tensor) and given.numel():
                    given.detach().flatten()[0].item()
            return method(self, *args, **kwargs)

        return reading_its_arguments

    cls, names = type(problem), ("drift", "diffusion", "driver", "jump", "intensity", "event_value", "step")
    methods = {name: opaque(vars(cls)[name]) for name in names if inspect.isfunction(vars(cls).get(name))}
    args, kwargs = problem.given_arguments
    return type(cls.__name__, (cls,), methods)(*args, **kwargs)
