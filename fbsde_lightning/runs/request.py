"""What a user asks of a run, from Python or from the command line."""

import hashlib
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..core.parts import describe
from ..equation.problem import Problem
from ..solvers.base import Solver


class Model(NamedTuple):
    """What the solver is built from."""

    problem: Problem
    solver: type[Solver] | Solver | None
    """A class, one that is built already (and perhaps compiled), or None for one that suits."""
    described: dict[str, Any]
    """Its arguments as plain data, from a config or a checkpoint."""
    given: dict[str, Any]
    """Its arguments as objects. These come first."""


@dataclass
class Request(ABC):
    """What is None or left out comes from the checkpoint if the run resumes, and else from the defaults."""

    data: dict[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    """As the user wrote them, which is how they are recorded."""
    seed: int | None = None
    draws_seed: bool = False
    """Whether a new run takes a random seed."""
    tolerance: float | None = None
    predict_tolerance: float | None = None
    ckpt_path: str | None = None
    started: float = field(default_factory=lambda: time.monotonic())
    """Under a tolerance, max_time counts from then."""

    @abstractmethod
    def model(self, stored: dict[str, Any] | None, seed: int) -> Model:
        """`stored` is the checkpoint's `{class_path, init_args}`, if the run resumes."""

    @abstractmethod
    def model_as_asked(self) -> object:
        """Plain data that tells this request's model from another's. It is empty if no model is named."""

    @cached_property
    def trainer_options(self) -> dict[str, Any]:
        """As the Trainer takes them."""
        return dict(self.trainer)

    @abstractmethod
    def note(self, text: str) -> None:
        """Something that the user may want to know of how the request was read."""

    @property
    def root(self) -> Path:
        return Path(self.trainer.get("default_root_dir") or ".")

    @property
    def fingerprint(self) -> str:
        """The same for the same command, whatever seed it draws and whatever solver it comes to."""
        asked = [self.model_as_asked(), self.data, self.trainer, self.seed, self.tolerance, self.predict_tolerance]
        return hashlib.sha256(repr(describe([*asked, self.ckpt_path])).encode()).hexdigest()[:16]
