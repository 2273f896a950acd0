"""The base of all solvers: it joins a loss to the networks, and both to Lightning."""

import copy
import math
import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import pytorch_lightning as pl
import torch
from torch import Tensor

from ..core.derivatives import outside_inference
from ..core.errors import InputError, choice, real, whole
from ..core.notes import note
from ..core.parts import Part, class_path, describe, in_float32
from ..equation.checks.lint import find_idle_events, lint
from ..equation.equation import Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..model.batch_sizes import BatchSizes
from ..model.build import Blueprint
from ..model.equations import Equations
from ..model.fitted import FittedModel, evaluating
from ..model.levels import reset_levels
from ..model.trajectory import Trajectory
from ..model.value_function import ValueFunction
from ..networks.perceptron import ACTIVATIONS, Architecture
from ..optim.recovery import Recovery
from ..optim.schedule import GAUSS_NEWTON, OptimizerSchedule
from ..simulation.memory import check_group_memory, check_memory
from ..simulation.noise_batch import Noise
from ..simulation.pilot.pilot import Pilot, check_problem, run_pilot
from ..storage.building import construct, find_class
from ..storage.checkpoint import FORMAT, KEY, migrate, read_checkpoint, stamp
from ..storage.recipes import KINDS, Recipe
from . import plain_trainer
from .lookahead import Lookahead
from .losses import mean_square
from .metrics import is_logged, is_watched, publish
from .stage import Stage
from .suitability import refuse_unsuitable

# The paths are shifted once ∫ |∂f/∂z|² dt exceeds this. Beyond 2, the weights that would stand in for the shift have
# a variance above e² - 1. A nonlinear driver needs it sooner, to keep training stable.
_ENERGY_IF_LINEAR, _ENERGY_IF_NONLINEAR = 2.0, 0.5
# The bound on the shift, in standard deviations of a Brownian increment. It grows with m, but slower than |dW| does.
_LARGEST_SHIFT = 1.5
# How many batches are rolled out at once, and how often training may go back before their lag is suspected.
_BATCHES_TOGETHER, _RETURNS_WITH_LAG = 8, 2
# The scheme makes up for a lag to first order only, so the lag times the carried feedback stays under this.
_LAGGED_FEEDBACK = 64.0
# The share of the default steps with which a tolerance of 1% starts.
_SHORTEST_START = 1 / 8


class Solver(Part, pl.LightningModule):
    """The base of all solvers. To make your own, subclass it and define `loss`.

    The defaults need no tuning; `configs/paper/` has the paper's settings.

    Args:
        problem: The equation.
        width: Units in a hidden layer.
        depth: Hidden layers.
        activation: The hidden layers' activation.
        learning_rate: The peak learning rate. By default, the solver's choice.
        optimizer: soap, which is Adam in a rotated basis, or adam; or a torch optimizer's class. Collocation also
            has gauss_newton.
        schedule: For soap and adam: warm up and then decay to zero at the last step, or keep the rate constant.
        compensator: How the jump term is centred: with no bias at little cost (fast), by the paper's average over
            many draws (monte_carlo), or by a further network under a penalty (network).
        compensator_draws: The number of draws for monte_carlo.
        full_gradients: Differentiate through the roll-out, the driver and the one-step target, as the paper does.
        plain_networks: The paper's networks: no scaling, no features and no second-order terms.
        value_network: An `nn.Module` class, built as cls(inputs, outputs), in the place of the perceptron.
        martingale_network: The same, for the network behind Z and U.
        scheduler: A torch scheduler's class, in the place of `schedule`. It is stepped after each step.

    Attributes:
        treatment: Of the martingale: a jump "network", the value network's "difference", or "none" at all.
            With "generator", u's own slopes are Z and U, and a trajectory's residuals are those of the equation for u.
        has_value_network: Whether a network gives Y on every date. If not, Y is carried forward from Y0.
    """

    treatment: ClassVar[Literal["network", "difference", "none", "generator"]] = "network"
    has_value_network: ClassVar[bool] = True
    learns_a_policy: ClassVar[bool] = False
    left_as_data = tuple(KINDS)
    _steps, _batch, _rate = 600, 256, 0.01
    # Errors fall about as this power of the steps.
    _order_in_steps = 2
    # Up to about this size, a loss that grows is no sign of a blow-up.
    _harmless_loss = 0.0
    # With gradients stopped, components of Y that drive one another make heavier momentum spiral.
    _momentum = 0.5

    def __init__(
        self,
        problem: Problem,
        width: int = 32,
        depth: int = 2,
        activation: Literal["silu", "tanh", "relu"] = "silu",
        learning_rate: float | None = None,
        optimizer: Any = "soap",
        schedule: Literal["decay", "constant"] = "decay",
        compensator: Literal["fast", "monte_carlo", "network"] = "fast",
        compensator_draws: int = 5000,
        full_gradients: bool = False,
        plain_networks: bool = False,
        value_network: Any = None,
        martingale_network: Any = None,
        scheduler: Any = None,
    ) -> None:
        super().__init__()
        choice("treatment", self.treatment, ("network", "difference", "none", "generator"))
        choice("activation", activation, ACTIVATIONS)
        choice("compensator", compensator, ("fast", "monte_carlo", "network"))
        width, depth = whole("width", width, most=2048), whole("depth", depth, most=32)
        if optimizer == GAUSS_NEWTON and (self.treatment != "generator" or value_network is not None):
            raise InputError("optimizer gauss_newton is for Collocation with its built-in network; use soap or adam")
        blueprint = Blueprint(
            Architecture(width, depth, activation, plain_networks),
            self.treatment,
            self.has_value_network,
            compensator,
            whole("compensator_draws", compensator_draws, most=10**7),
            full_gradients,
            None if value_network is None else Recipe.of("value_network", value_network),
            None if martingale_network is None else Recipe.of("martingale_network", martingale_network),
            precise=optimizer == GAUSS_NEWTON,
        )
        self.problem = problem
        self.learning_rate = self._rate if learning_rate is None else real("learning_rate", learning_rate, above=0)
        self.optimising = OptimizerSchedule(optimizer, schedule, scheduler, self._momentum)
        self.recovery, self._lookahead = Recovery(), Lookahead()
        networks = (blueprint.value_network, blueprint.martingale_network)
        self._has_own_networks = any(networks)
        for recipe in (*networks, self.optimising.optimizer, self.optimising.scheduler):
            if isinstance(recipe, Recipe):
                self.resolved_arguments[recipe.role] = recipe.described()

        with in_float32():
            check_problem(problem)
            numbers = blueprint.network_numbers(problem.jumps is not None)
            self.sizes = BatchSizes(Equation(problem), self._batch, numbers)
            # Before the pilot, which simulates at least one whole group.
            check_memory(problem, 1, numbers)
            check_group_memory(problem, self.sizes.default_batch, numbers)
            pilot = run_pilot(problem)
            self.equations, self.stage = Equations(problem, pilot), Stage(pilot.equation.grid)
            refuse_unsuitable(type(self), pilot, self.equations.refiner)
            self.backward_scheme = blueprint.build(pilot)
        self.inputs = self.backward_scheme.inputs
        self.value = self.backward_scheme.value
        self.martingale = self.backward_scheme.martingale
        if pilot.dependence.forward_uses_z and self.treatment != "generator":
            self.optimising.calm()
        self._adapt()
        self.save_hyperparameters(describe(self)["init_args"])
        # That of the checkpoint in which the run began. What a released checkpoint predicts must not change.
        self.first_format = FORMAT
        self.lint_warnings = lint(problem)
        for mistake in [*self.lint_warnings, *find_idle_events(problem)]:
            note(mistake, "warning")

    # The maths

    def loss(self, noise: Noise) -> Tensor:
        """The loss on a batch from `NoiseDataModule`. Training minimises it, and validation scores it."""
        raise InputError(f"{type(self).__name__} must define loss(noise)")

    def trajectory(self, noise: Noise) -> Trajectory:
        """The paths that the noise drives, with the solver's values along them."""
        with outside_inference():
            return self.backward_scheme(self.equation, noise)

    @property
    def scale(self) -> Tensor:
        """(k,): the spread of Y. Divide residuals by it, and the same learning rate serves every problem."""
        return self.value.scale

    @property
    def y0(self) -> list[float]:
        """The learned Y at time 0 and at the problem's initial state."""
        with self.evaluating():
            return ValueFunction(self.backward_scheme).initial(self.equation).tolist()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """u(t, x), (n, k), for t (n, 1) and x (n, d). `torch.export` can trace it.

        It is NaN where the solver has no value, as Global after t = 0. In a mean field, the rows are the population.
        """
        return ValueFunction(self.backward_scheme).interpolated(self.equation, t, x)

    # For the package itself

    @property
    def pilot(self) -> Pilot:
        return self.equations.pilot

    @property
    def equation(self) -> Equation:
        """The problem as it is trained: on the present grid, on the solver's device and in its precision."""
        return self.equation_on(self.stage.grid)

    def equation_on(self, grid: Grid) -> Equation:
        return self.equations.on(grid, self.scale.device, self.scale.dtype, self.stage.start)

    def fitted(self) -> FittedModel:
        """The present weights on the present grid, for the estimate and for predictions."""
        return FittedModel(self.backward_scheme, self.equations, self.sizes, self.stage.grid, self.stage.start)

    def evaluating(self) -> AbstractContextManager[None]:
        """No gradients and no dropout."""
        return evaluating(self)

    def copy_for(self, model: FittedModel) -> Self:
        """A solver of this kind that trains on from the model's weights, on its problem, grid and start."""
        other = copy.deepcopy(self, {id(item): item for item in (self.problem, self.equations)})
        other.equations = model.copy_into(other.backward_scheme)
        other.problem, other.stage = other.equations.problem, replace(self.stage, grid=model.grid, start=model.start)
        if model.grid != self.stage.grid:
            reset_levels(other.backward_scheme, other.equation, other.sizes)
        return other.train()

    def _penalty(self, path: Trajectory) -> Tensor | float:
        return 0.0 if self.martingale is None or self.martingale.centred else mean_square(path.penalty, self.scale)

    def default_steps(self) -> int:
        # The dual bound is only as tight as the value network is right, on every date.
        # Along a boundary u falls to its exit value, which is as hard to hedge as a step in g.
        return self._steps * (
            3 if self.pilot.decisions.present else 2 if self.pilot.equation.calendar.changes_value else 1
        )

    def first_round_steps(self, tolerance: float | None) -> int:
        """A tolerance starts with short training, since the estimate's correction often makes that enough."""
        if tolerance is None or self.optimising.scheduler is not None:
            return self.default_steps()
        share = min(max(_SHORTEST_START * (0.01 / tolerance) ** (1 / self._order_in_steps), _SHORTEST_START), 1.0)
        return math.ceil(share * self.default_steps())

    def batch_on(self, grid: Grid, batch: int) -> int:
        """The paths in a step on this grid, for so many on the problem's own."""
        return batch if self.treatment == "generator" else self.sizes.on_a_finer_grid(batch, grid.steps)

    def points_in_a_step(self, grid: Grid, batch: int) -> int:
        """The measure of work, by which an estimate's is kept in proportion to the training's."""
        return grid.steps * batch

    def training_work(self, steps: int | None = None) -> float:
        """About how many points so many steps see, or else the training so far."""
        if steps is None:
            steps = 0 if self.optimising.cycle is None else self.optimising.cycle[1]
        return steps * self.points_in_a_step(self.problem.declarations.grid, self.sizes.default_batch)

    def batches_together(self, batch: int) -> int:
        # A control that lags behind the hedge that it is made from sets the two swinging.
        dependence = self.pilot.dependence
        # A driver in Z counts whether or not the paths are shifted yet, since a resume must cut the same batches.
        steered = dependence.coupled or dependence.driver_uses_z
        if self.backward_scheme.full_gradients or dependence.forward_uses_z or (self._has_own_networks and steered):
            return 1
        most = min(_BATCHES_TOGETHER, _LAGGED_FEEDBACK / max(self.pilot.carried_feedback, 1e-9))
        return self.sizes.rolled_together(self.equation, batch, max(int(most), 1))

    def _adapt(self) -> None:
        """Each time that training has gone back, the shift is held tighter, and a carried Y is held in."""
        pilot, backward_scheme, returns = self.pilot, self.backward_scheme, self.recovery.returns
        needed = pilot.girsanov_energy > (_ENERGY_IF_NONLINEAR if pilot.dependence.nonlinear else _ENERGY_IF_LINEAR)
        needed |= pilot.dependence.diffusion_uses_z
        possible = (
            pilot.dependence.driver_uses_z and self.problem.common_noise is None and not backward_scheme.full_gradients
        )
        possible &= pilot.equation.mean_field is None and self.martingale is not None
        bound = _LARGEST_SHIFT * self.problem.brownian_dim**0.25 / math.sqrt(self.problem.dt) * 0.8**returns
        backward_scheme.largest_shift = bound if possible and (needed or returns) else 0.0
        low, high = pilot.value_range
        backward_scheme.value_range = (low - (high - low) / 2, high + (high - low) / 2) if returns else None

    # Lightning

    def configure_callbacks(self) -> list[pl.Callback]:
        # This comes before the callbacks' own setup, in which EarlyStopping reads the validation interval.
        plain_trainer.adapt(self.trainer, self.trainer.state.fn, self.default_steps())
        return []

    def setup(self, stage: str) -> None:
        plain_trainer.adapt(self.trainer, stage, self.default_steps())

    def configure_optimizers(self) -> Any:
        return self.optimising.configure(self, self.learning_rate)

    def on_train_start(self) -> None:
        trainer = self.trainer
        last = trainer.max_steps if trainer.max_steps > 0 else int(trainer.estimated_stepping_batches)
        if self.global_step == 0:
            self.recovery, self.optimising.rate_in_use = Recovery(), None
            self._adapt()
        if self.optimising.start(self.global_step, last):
            self.recovery.restart()
            self._lookahead.forget()
        self._set_rate()

    def _set_rate(self) -> None:
        self.optimising.set_rate(
            self.trainer, self.learning_rate * 0.5 ** min(self.recovery.returns, 5), self.stage.later_round
        )

    def training_step(self, batch: Noise) -> Tensor:
        # Dropout in a user's network must fall the same way after a resume.
        with plain_trainer.seeded(batch.seed, self.device) if self._has_own_networks else nullcontext():
            ahead = self.recovery.returns <= _RETURNS_WITH_LAG
            loss = self._loss_for_the_optimizer(
                self._lookahead.attach(self, self.backward_scheme, self.equation, batch) if ahead else batch
            )
        self.recovery.note(loss + self._harmless_loss)
        self._latest_loss, self._latest_batch = loss.detach(), batch
        return loss

    def _loss_for_the_optimizer(self, noise: Noise) -> Tensor:
        """`loss`, unless the optimizer needs more than its gradient."""
        return self.loss(noise)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        self.recovery.before_step(self)
        step = self.global_step + 1
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        if self.recovery.after_step(self, getattr(optimizer, "optimizer", optimizer), step, self._loss_again):
            self._lookahead.forget()
            self._adapt()
        trainer, logged = self.trainer, is_logged(self.trainer, step)
        if logged or is_watched(trainer):
            metrics = {"loss/train": self._training_loss(), "learning_rate": optimizer.param_groups[0]["lr"]}
            publish(trainer, metrics, step if logged else None)
        plain_trainer.validate_at_the_end(trainer, step)

    def _loss_again(self) -> float:
        with self.evaluating():
            return float(self.trainer.strategy.reduce(self.loss(self._latest_batch))) + self._harmless_loss

    def _training_loss(self) -> float:
        return float(self.trainer.strategy.reduce(self._latest_loss))

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if self.stage.later_round:
            return
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            scheduler.step(self._training_loss() if metric is None else metric)
        else:
            scheduler.step()

    def on_train_batch_end(self, outputs: object, batch: Noise, batch_idx: int) -> None:
        self._set_rate()

    def validation_step(self, batch: Noise) -> Tensor:
        loss = self.loss(batch)
        if not self.trainer.sanity_checking:
            publish(self.trainer, {"loss/validation": float(self.trainer.strategy.reduce(loss))}, self.global_step)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        cycle = self.optimising.cycle
        if self.learning_rate != self._rate:
            self.resolved_arguments["learning_rate"] = float(self.learning_rate)
        stamp(
            checkpoint, self, cycle=cycle and list(cycle), rate=self.optimising.rate_in_use,
            first_format=self.first_format, stage=self.stage.described(), recovery=self.recovery.state_dict(),
            lookahead=self._lookahead.state_dict(),
        )  # fmt: skip

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        if self.martingale is not None and (layer := self.martingale.widen(checkpoint["state_dict"], "martingale.")):
            trained = [name for name, weights in self.named_parameters() if weights.requires_grad]
            for optimizer in checkpoint.get("optimizer_states", ()):
                optimizer["state"].pop(trained.index(layer), None)
        entry = checkpoint[KEY]
        plain_trainer.refuse_a_strangers_weights(self, self.problem, entry["model"])
        # Lightning loads weights before it sets the precision, which would round a float64 run to float32.
        self.to(checkpoint["state_dict"]["value.scale"].dtype)
        self.optimising.cycle = None if entry["cycle"] is None else (entry["cycle"][0], entry["cycle"][1])
        self.optimising.rate_in_use = (
            entry.get("rate") or entry["model"]["init_args"].get("learning_rate") or self._rate
        )
        if "stage" in entry and entry["stage"]["knots"][-1] == self.problem.maturity:
            self.stage = Stage.restored(entry["stage"])
            # Now, since the checks behind a finer grid cannot run while torch.export traces.
            self.equation_on(self.stage.grid)
        self.first_format = entry.get("first_format", FORMAT)
        self.recovery.load_state_dict(entry.get("recovery", {}))
        self._lookahead.load_state_dict(entry.get("lookahead", {}))
        self._adapt()

    def load_weights(self, checkpoint: dict[str, Any]) -> None:
        try:
            self.on_load_checkpoint(checkpoint)
            self.load_state_dict(checkpoint["state_dict"])
        except (RuntimeError, KeyError):
            raise InputError(
                f"the checkpoint's weights do not fit {type(self).__name__} on {type(self.problem).__name__}; "
                "has the problem's code changed since it was saved?"
            ) from None

    @classmethod
    def class_of(cls, spec: dict[str, Any]) -> type[Self]:
        """The class that a checkpoint's entry `model` names, which must be this one or a subclass."""
        stored = cls if spec["class_path"] == class_path(cls) else find_class(spec["class_path"], Solver)
        if not issubclass(stored, cls):
            raise InputError(f"the checkpoint holds a {stored.__name__}, not a {cls.__name__}")
        return stored

    @classmethod
    def restored(cls, checkpoint: dict[str, Any], **given: object) -> Self:
        spec = checkpoint[KEY]["model"]
        # Building a solver draws its first weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            solver: Self = construct(cls.class_of(spec), spec["init_args"], **given)
        solver.load_weights(checkpoint)
        return solver

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | os.PathLike[str], map_location: object = None, **given: object
    ) -> Self:
        """The solver that a local checkpoint holds. Further arguments, such as `problem`, replace the stored ones."""
        for unused in ("hparams_file", "strict", "weights_only"):
            given.pop(unused, None)
        solver = cls.restored(read_checkpoint(checkpoint_path), **given)
        return solver.to(map_location) if isinstance(map_location, str | torch.device) else solver
