"""A fresh, replayable batch of noise for each training step."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from ..core.errors import InputError, whole
from ..core.parts import describe, placed
from ..equation.problem import Problem
from ..noise.jumps import JumpStep, map_jumps
from ..noise.source import Source, brownian_increments, derive_seed

MAX_BATCH_BYTES = 16 * 2**30
MAX_JUMPS_ON_A_PATH = 100_000
MAX_SEED = 2**32 - 1
# Independent streams of noise under one seed.
TRAINING, VALIDATION, ESTIMATE, SIMULATION, PILOT = range(5)
_VALIDATION_PATHS = 512


class StepNoise(NamedTuple):
    """The noise of one time step on n rows: brownian (n, m), the jumps, and a seed for any further draws."""

    brownian: Tensor
    jumps: JumpStep | None
    seed: int


@dataclass
class Noise:
    """The noise of whole paths: initial (batch, d), brownian (steps, batch, m), jumps (steps, batch, ...)."""

    initial: Tensor
    brownian: Tensor
    jumps: JumpStep | None
    seed: int

    def by_date(self) -> list[StepNoise]:
        jumps: list[Any] = [None] * len(self.brownian)
        if self.jumps is not None:
            jumps = [JumpStep(*fields) for fields in zip(*(field.unbind() for field in self.jumps), strict=True)]
        pairs = zip(self.brownian.unbind(), jumps, strict=True)
        return [StepNoise(*pair, self.seed + 1 + date) for date, pair in enumerate(pairs)]

    def all_dates(self) -> StepNoise:
        jumps = None if self.jumps is None else map_jumps(lambda field: field.flatten(0, 1), self.jumps)
        return StepNoise(self.brownian.flatten(0, 1), jumps, self.seed + 1)


def draw_noise(problem: Problem, batch: int, *keys: int, stratified: bool = True, fixed_start: bool = False) -> Noise:
    """The noise that the keys name, on the device and in the precision of a placed problem."""
    start = problem.initial_state
    source = Source(derive_seed(*keys), start.device, start.dtype, stratified)
    steps, dt = problem.time_steps, problem.dt
    brownian = brownian_increments(source, steps, batch, problem.brownian_dim, dt)
    if problem._brownian_mixing is not None:
        brownian = brownian @ problem._brownian_mixing
    jumps = None if problem.jumps is None else problem.jumps.sample(source, steps, batch, dt)
    if problem.initial_distribution is None or fixed_start:
        initial = start.expand(batch, -1)
    else:
        initial = source.draw(problem.initial_distribution, batch).reshape(batch, -1).expand(-1, problem.dim)
    return Noise(initial, brownian, jumps, derive_seed(source.seed, 1))


def numbers_per_path(problem: Problem) -> int:
    """About how many numbers describe one path: its states, its noise, and the room for its jumps."""
    slots = 0 if problem.jumps is None else problem.jumps.slots(problem.dt) * (problem.jumps.mark_dim + 1)
    return problem.time_steps * (problem.dim * problem.value_dim + problem.brownian_dim + slots)


def check_memory(problem: Problem, batch: int, network_numbers: int = 0) -> None:
    """Refuse a batch that cannot fit. A training step holds about eight float32 copies of each number."""
    expected = 0 if problem.jumps is None else problem.jumps.listed_rate() * problem.maturity
    if expected > MAX_JUMPS_ON_A_PATH:
        raise InputError(
            f"a path would hold about {expected:,.0f} jumps, and the limit on their memory is {MAX_JUMPS_ON_A_PATH:,}; "
            "lower the jump intensity, or raise the threshold of a truncation"
        )
    needed = 32 * batch * (numbers_per_path(problem) + problem.time_steps * network_numbers)
    if needed > MAX_BATCH_BYTES:
        jumps = problem.jumps.slots(problem.dt) if problem.jumps is not None else 0
        raise InputError(
            f"a training step would need about {needed / 2**30:,.0f} GB of memory, and the limit is "
            f"{MAX_BATCH_BYTES // 2**30} GB: batch_size {batch:,}, time_steps {problem.time_steps:,}, dimension "
            f"{problem.dim:,}, up to {jumps:,} jumps in a step and {network_numbers:,} network values for each"
        )


class _Stream:
    """Batches by number. A plain iterable, since nothing is gained from workers."""

    def __init__(self, draw: Callable[[int], Noise]) -> None:
        self._draw = draw
        self._drawn = 0

    def __len__(self) -> int:
        # One endless epoch. Without a length Lightning prefetches a batch, which a resumed run would skip.
        return 2**31 - 1

    def __iter__(self) -> Iterator[Noise]:
        while True:
            self._drawn += 1
            yield self._draw(self._drawn - 1)

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._drawn = state["drawn"]


class _OneBatch:
    """Lightning would take a list for several loaders."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Noise]:
        yield self._noise


class NoiseDataModule(pl.LightningDataModule):
    """Simulates a problem's noise on the training device. A batch depends on (seed, rank, step) alone.

    Args:
        problem: The equation.
        batch_size: Paths in a step, on each device. By default, the solver's choice.
        seed: By default, the one given to `seed_everything`, or else 0.
        stratified: Spread each batch evenly with Sobol points. Every path keeps its exact law.
    """

    def __init__(
        self, problem: Problem, batch_size: int | None = None, seed: int | None = None, stratified: bool = True
    ) -> None:
        super().__init__()
        self.problem = problem
        self.batch_size = None if batch_size is None else whole("batch_size", batch_size)
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.seed = whole("seed", seed, least=0, most=MAX_SEED)
        self.stratified = stratified
        check_memory(problem, self.batch_size or 1)

    def train_dataloader(self) -> Any:
        problem, rank, batch = self._placement()
        return _Stream(
            lambda step: draw_noise(problem, batch, self.seed, rank, step, TRAINING, stratified=self.stratified)
        )

    def val_dataloader(self) -> Any:
        problem, rank, _ = self._placement()
        solver: Any = self.trainer and self.trainer.lightning_module
        paths = solver._evaluation_batch_size(_VALIDATION_PATHS) if solver else _VALIDATION_PATHS
        return _OneBatch(draw_noise(problem, paths, self.seed, rank, 0, VALIDATION))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"batch_size": self.batch_size, "seed": self.seed, "stratified": self.stratified}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self.state_dict()})

    def _placement(self) -> tuple[Problem, int, int]:
        if self.trainer is None:
            return placed(self.problem, torch.device("cpu"), torch.float32), 0, self.batch_size or 256
        solver: Any = self.trainer.lightning_module
        if describe(solver.problem) != describe(self.problem):
            raise InputError("the data module and the solver were built on different problems")
        self.batch_size = self.batch_size or solver._default_batch_size()
        return placed(self.problem, solver.device, solver.dtype), self.trainer.global_rank, self.batch_size
