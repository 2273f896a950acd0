"""Importance sampling for jumps that can be counted.

Jumps are drawn from m(e) nu(de) in the place of nu(de). A step then has the likelihood ratio

    exp(dt ∫ (m - 1) dnu) / Π m(e),      over its jumps e.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.parts import Part
from ..core.statistics import Array
from .jumps import JumpStep
from .marks import ScalarMarks
from .poisson import CompoundPoisson, Cox


class Tilt(Part):
    """m(e) = rate_factor * boost(e). The boost makes jumps that are rare, but matter, come often enough.

    Attributes:
        law: The same kind of jumps, with marks from the tilted law.
    """

    def __init__(self, law: CompoundPoisson | Cox, rate_factor: float, boost: Array, horizon: float) -> None:
        self._rate_factor, self._horizon = rate_factor, horizon
        marks, self.law = law.mark_law, copy.copy(law)
        self._mean_boost, self._edges = float(boost[0]), torch.zeros(0, dtype=torch.float64)
        if isinstance(marks, ScalarMarks):
            self._mean_boost = float(marks.masses @ boost)
            self._edges = torch.from_numpy((marks.atoms[1:] + marks.atoms[:-1]) / 2)
            self.law.mark_law = ScalarMarks(marks.atoms, marks.masses * boost)
        self._log_boost = torch.from_numpy(np.log(boost))

    def rate(self, expected: Tensor | float, dt: float) -> Any:
        """How many times more often jumps are drawn, in a step that expects so many."""
        # Where the state sets the intensity it may be far above its mean. A path never gains more than one jump.
        most = 1 + dt / self._horizon / (expected + 1e-30)
        boost = most.clamp(max=self._mean_boost) if isinstance(most, Tensor) else min(most, self._mean_boost)
        return self._rate_factor * boost

    def log_boost(self, jumps: JumpStep) -> Tensor:
        """(..., 1): summed over a step's jumps."""
        atoms = torch.searchsorted(self._edges, jumps.marks[..., 0].contiguous())
        return (self._log_boost[atoms] * jumps.weights).sum(-1, keepdim=True)

    def log_ratio(self, jumps: JumpStep, dt: float) -> Tensor:
        """(..., 1): of the true law's likelihood to that of the law that was drawn from."""
        rate = self.rate(jumps.expected, dt)
        return jumps.expected * (rate - 1) - jumps.count * (rate / self._mean_boost).log() - self.log_boost(jumps)
