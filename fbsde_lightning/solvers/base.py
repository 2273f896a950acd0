"""What all solvers share: their settings, their networks and their place in Lightning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import pytorch_lightning as pl
import torch
from torch import Tensor

from ..core.errors import InputError, choice, real, whole
from ..core.parts import Part, placed
from ..equation.problem import Problem
from ..networks.jump_terms import Basis, FewDraws, JumpNetwork, JumpTerm, LearnedCompensator, MonteCarlo, Response
from ..networks.martingale import Increment, Martingale, zero_increment
from ..networks.optimizer import Soap, schedule
from ..networks.value import ACTIVATIONS, Architecture, Inputs, ValueNetwork, held_weights
from ..simulation.data import Noise, check_memory, numbers_per_path
from ..simulation.pilot import Pilot, run_pilot
from ..storage.checkpoint import KEY, stamp

# A default batch is halved while it holds more numbers than this, or more values of Y than paths of this length would.
_BATCH_NUMBERS, _VALUES_ON_A_PATH = 2**21, 100
_EVALUATION_NUMBERS = 2**22


@dataclass
class Trajectory:
    """A batch of paths as a solver sees them. The leading shape is (steps + 1, batch) for t and x."""

    t: Tensor
    x: Tensor
    y: Tensor
    """(steps, batch, k): the solver's Y before maturity."""
    terminal: Tensor
    """(batch, k): g(X(T))."""
    driver: Tensor
    """(steps, batch, k): f dt."""
    increment: Increment
    """Each field is (steps, batch, ...)."""

    def realised(self) -> Tensor:
        """What Y on each date should have been, given the rest of the path: g + Σ (f dt - martingale)."""
        return self.terminal + (self.driver - self.increment.martingale).flip(0).cumsum(0).flip(0)


class Solver(Part, pl.LightningModule):
    """The base of the seven solvers. The defaults need no tuning; `configs/paper/` has the paper's settings.

    Args:
        problem: The equation.
        width: Units in a hidden layer.
        depth: Hidden layers.
        activation: The hidden layers' activation.
        learning_rate: The peak learning rate. By default, the solver's choice.
        optimizer: SOAP, which is Adam in a rotated basis, or Adam itself.
        schedule: Warm up and then decay to zero at the last step, or keep the rate constant.
        compensator: How the jump term is centred: with no bias at little cost (fast), by the paper's average over
            many draws (monte_carlo), or by a further network under a penalty (network).
        compensator_draws: The number of draws for monte_carlo.
        full_gradients: Differentiate through the roll-out, the driver and the one-step target, as the paper does.
        plain_networks: The paper's networks: no scaling, no features and no second-order terms.
    """

    _treatment: ClassVar[Literal["network", "difference", "none"]]
    # Whether a network gives Y at every date. If not, Y is carried forward along each path from Y0.
    _has_value_network: ClassVar[bool] = True
    _steps: ClassVar[int]
    _batch: ClassVar[int]
    _rate: ClassVar[float]
    # With gradients stopped, components of Y that drive one another make heavier momentum spiral.
    _momentum: ClassVar[float] = 0.5

    def __init__(
        self,
        problem: Problem,
        width: int = 32,
        depth: int = 2,
        activation: Literal["silu", "tanh", "relu"] = "silu",
        learning_rate: float | None = None,
        optimizer: Literal["soap", "adam"] = "soap",
        schedule: Literal["decay", "constant"] = "decay",
        compensator: Literal["fast", "monte_carlo", "network"] = "fast",
        compensator_draws: int = 5000,
        full_gradients: bool = False,
        plain_networks: bool = False,
    ) -> None:
        super().__init__()
        choice("activation", activation, ACTIVATIONS)
        choice("optimizer", optimizer, ("soap", "adam"))
        choice("schedule", schedule, ("decay", "constant"))
        choice("compensator", compensator, ("fast", "monte_carlo", "network"))
        shape = Architecture(
            whole("width", width, most=2048), whole("depth", depth, most=32), activation, plain_networks
        )
        draws = whole("compensator_draws", compensator_draws, most=10**7)
        self.problem = problem
        self._learning_rate = self._rate if learning_rate is None else real("learning_rate", learning_rate, above=0)
        self._optimizer, self._schedule, self._full_gradients = optimizer, schedule, full_gradients
        # The steps at which the present learning-rate cycle starts and ends.
        self._cycle: tuple[int, int] | None = None
        self._placed: dict[tuple[torch.device, torch.dtype], Problem] = {}

        pilot = run_pilot(problem)
        self._dependence, self._gradient_known = pilot.dependence, pilot.gradient_known
        self._refuse_unsuitable()
        sampled = compensator == "monte_carlo" and problem.jumps is not None and self._treatment != "none"
        self._network_numbers = shape.width * shape.depth * (draws if sampled else 2) // 4
        check_memory(problem, 1, self._network_numbers)

        equation = self._problem_in(torch.device("cpu"), torch.float32)
        self.inputs = Inputs(equation, pilot, shape.plain)
        dates = problem.time_steps if self._has_value_network else 1
        self.value = ValueNetwork(equation, pilot, self.inputs, shape, dates)
        self.martingale = None
        if self._treatment != "none":
            jumps = self._jump_term(equation, pilot, shape, compensator, draws)
            self.martingale = Martingale(equation, pilot, self.inputs, shape, self.value.scale, jumps)

    def _refuse_unsuitable(self) -> None:
        reads = "Z" if self._dependence.driver_uses_z else "the jump term"
        if self._treatment == "none" and (self._dependence.driver_uses_z or self._dependence.driver_uses_jump_term):
            raise UnsuitableSolverError(
                f"{type(self).__name__} learns no martingale, but the driver of {type(self.problem).__name__} depends "
                f"on {reads}; use Global, SumLocal1, SumLocal2, SumMultiStep1 or SumMultiStep2"
            )

    def _jump_term(
        self, problem: Problem, pilot: Pilot, shape: Architecture, compensator: str, draws: int
    ) -> JumpTerm | None:
        if problem.jumps is None:
            return None
        response: Response = self._value_after_jumps
        if compensator == "fast":
            return Basis(problem) if self._treatment == "network" else FewDraws(response)
        if self._treatment == "network":
            response = JumpNetwork(problem, pilot, self.inputs, shape, self.value.scale)
        if compensator == "monte_carlo":
            return MonteCarlo(response, draws)
        return LearnedCompensator(response, problem, self.inputs, shape, self.value.scale)

    # The maths

    def _trajectory(self, noise: Noise) -> Trajectory:
        raise NotImplementedError

    def _loss(self, trajectory: Trajectory) -> Tensor:
        raise NotImplementedError

    def loss(self, noise: Noise) -> Tensor:
        """The training loss on a batch from `NoiseDataModule`, in units of Y's variance."""
        trajectory = self._trajectory(noise)
        loss = self._loss(trajectory)
        return loss + self._squared(trajectory.increment.penalty) if self._learns_compensator else loss

    @property
    def _learns_compensator(self) -> bool:
        return self.martingale is not None and isinstance(self.martingale.jumps, LearnedCompensator)

    def _squared(self, residuals: Tensor) -> Tensor:
        """The mean over paths of the sum over dates and components, for residuals (dates, batch, k)."""
        return (residuals / self.value.scale).square().sum() / residuals.shape[1]

    @property
    def y0(self) -> list[float]:
        """The learned Y at time 0 and at the problem's initial state."""
        problem = self._equation
        with torch.no_grad():
            start = problem.initial_state[None]
            inputs = self.inputs(problem, start.new_zeros(1, 1), start)
            return self.value(inputs, self.value.baseline()[0])[0].tolist()

    def _value_after_jumps(self, problem: Problem, t: Tensor, x: Tensor, landed: Tensor) -> Tensor:
        # The date's baseline cancels in every difference.
        return self.value(self.inputs(problem, t, landed), torch.zeros_like(self.value.scale))

    def _increments(self, t: Tensor, x: Tensor, y: Tensor, inputs: Tensor, noise: Noise) -> Increment:
        """The martingale on all dates in one call. Arguments have steps * batch rows; results lead with both."""
        problem, steps = self._equation, self.problem.time_steps
        if self.martingale is None:
            increment = zero_increment(problem, y)
        elif self.martingale.jumps is not None and self.martingale.jumps.date_by_date:
            chunks = zip(*(rows.chunk(steps) for rows in (t, x, y, inputs)), noise.by_date(), strict=True)
            return stack([self.martingale(problem, *chunk) for chunk in chunks])
        else:
            increment = self.martingale(problem, t, x, y, inputs, noise.all_dates())
        return Increment(*(field.unflatten(0, (steps, -1)) for field in increment))

    @contextmanager
    def _rolling(self) -> Iterator[None]:
        """The setting for a loop over dates. It records no gradients, unless full gradients are asked for."""
        with torch.set_grad_enabled(self._tracks_all()), held_weights(self):
            yield

    def _tracks_all(self) -> bool:
        return self._full_gradients and torch.is_grad_enabled()

    @property
    def _equation(self) -> Problem:
        """The problem, on the solver's device and in its precision."""
        return self._problem_in(self.value.scale.device, self.value.scale.dtype)

    def _problem_in(self, device: torch.device, dtype: torch.dtype) -> Problem:
        if (device, dtype) not in self._placed:
            self._placed[device, dtype] = placed(self.problem, device, dtype)
        return self._placed[device, dtype]

    # Lightning

    def _default_batch_size(self) -> int:
        batch, values = self._batch, self.problem.time_steps * self.problem.value_dim
        numbers = numbers_per_path(self.problem)
        while batch > 32 and (batch * numbers > _BATCH_NUMBERS or batch * values > self._batch * _VALUES_ON_A_PATH):
            batch //= 2
        return batch

    def _evaluation_batch_size(self, most: int) -> int:
        """The largest power of two, up to `most`, that is quick to score in one call."""
        numbers = numbers_per_path(self.problem) + self.problem.time_steps * self._network_numbers
        return min(most, max(8, 1 << (_EVALUATION_NUMBERS // numbers).bit_length() >> 1))

    def _default_steps(self) -> int:
        return self._steps

    def setup(self, stage: str) -> None:
        loop = self.trainer.fit_loop
        if stage == "fit" and loop.max_steps == -1 and not isinstance(self.trainer.limit_train_batches, int):
            # The epoch is endless, so any number of epochs would be too.
            loop.epoch_loop.max_steps, loop.max_epochs = self._default_steps(), -1

    def training_step(self, batch: Noise) -> Tensor:
        return self.loss(batch)

    def validation_step(self, batch: Noise) -> dict[str, Any]:
        trajectory = self._trajectory(batch)
        loss = self._loss(trajectory)
        self.log("loss/validation", loss, batch_size=1, sync_dist=True, logger=False)
        return {"loss": loss, "trajectory": trajectory}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if self._optimizer == "adam":
            return torch.optim.Adam(parameters, self._learning_rate)
        return Soap(parameters, self._learning_rate, self._momentum)

    def on_train_start(self) -> None:
        last = self.trainer.max_steps if self.trainer.max_steps > 0 else int(self.trainer.estimated_stepping_batches)
        if self._cycle is None or last > self._cycle[1] or self.global_step == 0:
            self._cycle = (self.global_step, last)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone, so that there is no scheduler state to restore or to outlive a new max_steps.
        if self._schedule == "decay" and self._cycle is not None:
            optimizer.param_groups[0].update(schedule(self._learning_rate, self.global_step, *self._cycle))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self, self._cycle)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning loads weights before it sets the precision, which would round a float64 run to float32.
        self.to(checkpoint["state_dict"]["value.scale"].dtype)
        cycle = checkpoint[KEY]["cycle"]
        self._cycle = None if cycle is None else (cycle[0], cycle[1])


class UnsuitableSolverError(InputError):
    """This solver cannot handle this problem, though others can."""


def stack(increments: list[Increment]) -> Increment:
    return Increment(*map(torch.stack, zip(*increments, strict=True)))
