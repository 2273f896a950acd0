"""The solver for control problems: it learns the value and the policy together."""

from typing import Any, Literal

import torch
from torch import Tensor

from ..core.derivatives import outside_inference
from ..core.errors import choice
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..estimation.correction.adjoint import linearise
from ..model.control_scheme import ControlScheme
from ..model.policy_evaluation import POINTS_ON_A_PATH, TrainingBatch
from ..simulation.noise_batch import Noise
from .base import Solver
from .metrics import publish

# A quadratic form takes about two units for each component. SOAP rotates no layer that is much wider than the most.
_LEAST_WIDTH, _MOST_WIDTH = 32, 120
# The paths only say where to look, so a lag of so many batches, each used several times, does no harm.
_BATCHES_TOGETHER = 4
# A point of training costs about as much as this many of the other solvers' do, beside a point of their estimates.
_COST_OF_A_POINT = 3
# Beyond a valley, u needs about so many steps to learn what the far hill is worth.
_FENCED_STEPS = 300


class PolicyIteration(Solver):
    """Solves a problem that has a `control`, by learning u and a feedback policy at the same time.

    u minimises the squared residual of its equation under the policy, as in `Collocation`, and the policy climbs the
    Hamiltonian of that u. Half of the paths leave the policy for a while, so that u is known beyond its reach.

    By default there are three hidden layers of 32 units, or of two units for each component of a longer state.
    """

    steps_taken: Tensor
    treatment, learns_a_policy = "generator", True
    _steps, _batch, _rate = 1000, 256, 0.02
    _momentum = 0.9
    # u may fit the first policy exactly, so the loss rises as the policy gets better.
    _harmless_loss = 0.1

    def __init__(
        self,
        problem: Problem,
        width: int | None = None,
        depth: int = 3,
        activation: Literal["silu", "tanh"] = "silu",
        learning_rate: float | None = None,
        optimizer: Any = "soap",
        schedule: Literal["decay", "constant"] = "decay",
        value_network: Any = None,
        scheduler: Any = None,
    ) -> None:
        choice("activation", activation, ("silu", "tanh"))
        if isinstance(optimizer, str) and optimizer.islower():
            choice("optimizer", optimizer, ("soap", "adam"))
        if width is None:
            width = min(max(2 * getattr(problem, "dim", 1), _LEAST_WIDTH), _MOST_WIDTH)
        if type(self).__init__ is PolicyIteration.__init__:
            self.resolved_arguments["width"] = width
        super().__init__(
            problem, width, depth, activation, learning_rate, optimizer, schedule, value_network=value_network,
            scheduler=scheduler,
        )  # fmt: skip
        self.policy = self._scheme.policy
        # Unlike the trainer's count, this goes on in a copy that is trained further for a query.
        self.register_buffer("steps_taken", torch.zeros((), dtype=torch.long))

    @property
    def _scheme(self) -> ControlScheme:
        assert isinstance(self.backward_scheme, ControlScheme)
        return self.backward_scheme

    def loss(self, noise: Noise) -> Tensor:
        """T ∫ E |R|² dt plus the squared misses on dates and at the boundary, in spreads of Y.

        The policy's loss is added with the value zero, so it shows in the gradient alone.
        """
        with outside_inference():
            with self.evaluating():
                batch = TrainingBatch(self._scheme, self.equation, noise)
            loss = batch.value_loss()
            if not loss.requires_grad:
                return loss
            improvement = batch.policy_loss()
            return loss + (improvement - improvement.detach())

    def training_step(self, batch: Noise) -> Tensor:
        fenced = self.pilot.beyond_a_valley and bool(self.steps_taken < _FENCED_STEPS)
        if self.pilot.beyond_a_valley and self.steps_taken == _FENCED_STEPS:
            # u has not learned what lies beyond the fence, so the loss now rises without a blow-up.
            self.recovery.restart()
        self.steps_taken += 1
        with self.policy.fenced_in(fenced):
            return super().training_step(batch)

    def default_steps(self) -> int:
        return self._steps

    def batches_together(self, batch: int) -> int:
        return self.sizes.rolled_together(self.equation, batch, _BATCHES_TOGETHER)

    def points_in_a_step(self, grid: Grid, batch: int) -> int:
        return _COST_OF_A_POINT * POINTS_ON_A_PATH * batch

    def validation_step(self, batch: Noise) -> Tensor:
        if not self.trainer.sanity_checking:
            value = self.trainer.strategy.reduce(self._policy_value(batch))
            publish(self.trainer, {"policy_value": float(value)}, self.global_step)
        return super().validation_step(batch)

    def _policy_value(self, noise: Noise) -> Tensor:
        """Y0, and what the residuals add to it along the policy's paths."""
        with self.evaluating():
            path = self.trajectory(noise)
            residuals = path.unweighted_residuals()
            change, _ = linearise(self.fitted(), path, None).carry_back(path, residuals, residuals)
            return self.y0[0] + change.mean()
