"""A fresh, replayable batch of noise for each training step."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, cast

import pytorch_lightning as pl
import torch

from ..core.errors import InputError, whole
from ..core.parts import describe
from ..equation.equation import Equation
from ..equation.problem import Problem
from ..noise.source import derive_seed
from ..simulation.memory import check_memory
from ..simulation.noise_batch import MAX_SEED, TRAINING, VALIDATION, Noise, draw_noise
from ..solvers.base import Solver

_VALIDATION_PATHS, _LONE_BATCH = 512, 256


class _Stream:
    """Batches by number. A plain iterable, since nothing is gained from workers.

    With `together` above 1, that many batches are cut from one draw, so that a solver can roll them out in one pass.
    With `uses` above 1, they all come round so many times, each time with a new seed for any further draws.
    """

    def __init__(
        self, equation: Equation, batch: int, together: int, seed: int, rank: int, stratified: bool, uses: int = 1
    ) -> None:
        self._equation, self._batch, self._together, self._uses = equation, batch, together, uses
        self._keys, self._stratified = (seed, rank), stratified
        self._drawn = 0

    def __len__(self) -> int:
        # One endless epoch. Without a length Lightning prefetches a batch, which a resumed run would skip.
        return 2**31 - 1

    def __iter__(self) -> Iterator[Noise]:
        whole_draw, held = None, -1
        while True:
            number, place = divmod(self._drawn, self._together * self._uses)
            if whole_draw is None or number != held:
                size, held = self._batch * self._together, number
                whole_draw = draw_noise(
                    self._equation, size, *self._keys, number, TRAINING, stratified=self._stratified
                )
            self._drawn += 1
            if self._together * self._uses == 1:
                yield whole_draw
            else:
                first = place % self._together * self._batch
                chosen = slice(first, first + self._batch)
                noise = whole_draw.paths(chosen)
                noise.seed = derive_seed(whole_draw.seed, place * self._batch)
                noise.part_of = (whole_draw, number, chosen)
                yield noise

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
        field = problem.declarations.mean_field
        if field is not None and (self.batch_size or 0) % field.particles:
            raise InputError(
                f"batch_size {batch_size} must be a multiple of the mean field's {field.particles} particles"
            )

    def setup(self, stage: str) -> None:
        # Ranks that each picked a seed at random must use the one that is recorded.
        if self.trainer is not None and self.trainer.world_size > 1:
            self.seed = self.trainer.strategy.broadcast(self.seed)

    def train_dataloader(self) -> Iterable[Noise]:
        if (solver := self._solver()) is None:
            equation = Equation(self.problem)
            return _Stream(equation, self.batch_size or _lone_batch(equation), 1, self.seed, 0, self.stratified)
        self.batch_size = self.batch_size or solver.sizes.default_batch
        batch = solver.batch_on(solver.stage.grid, self.batch_size) * solver.stage.batch_factor
        together, uses = solver.batches_together(batch), solver.backward_scheme.uses_of_a_path
        return _Stream(solver.equation, batch, together, self.seed, self._rank, self.stratified, uses)

    @torch.inference_mode(False)
    def val_dataloader(self) -> Iterable[Noise]:
        solver = self._solver()
        equation = solver.equation if solver else Equation(self.problem)
        paths = solver.sizes.evaluation_batch(equation, _VALIDATION_PATHS) if solver else _lone_batch(equation)
        return _OneBatch(draw_noise(equation, paths, self.seed, self._rank, 0, VALIDATION))

    def transfer_batch_to_device(self, batch: Noise, device: torch.device, dataloader_idx: int) -> Noise:
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"batch_size": self.batch_size, "seed": self.seed, "stratified": self.stratified}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self.state_dict()})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}

    @property
    def _rank(self) -> int:
        return 0 if self.trainer is None else self.trainer.global_rank

    def _solver(self) -> Solver | None:
        solver = None if self.trainer is None else cast(Solver, self.trainer.lightning_module)
        if solver is not None and describe(solver.problem) != describe(self.problem):
            raise InputError("the data module and the solver were built on different problems")
        return solver


def _lone_batch(equation: Equation) -> int:
    size = equation.population.size if equation.population else 1
    return max(_LONE_BATCH // size, 1) * size
