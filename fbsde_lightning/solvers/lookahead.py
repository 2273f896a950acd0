"""One roll-out for several gradient steps.

A roll-out that calls the networks on each date is bound by the number of calls, not by the number of paths. So the
paths of the next few steps are rolled out together, with the weights of the moment. The networks then see each path
once, at their own weights. The lag vanishes with the learning rate, and so leaves the solution as it is.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ..equation.equation import Equation
from ..model.backward_scheme import BackwardScheme, Rollout
from ..optim.recovery import copies_of, load_copies
from ..simulation.noise_batch import Noise


class Lookahead:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._number = -1
        self._rollout: Rollout | None = None
        self._weights: list[Tensor] = []

    def attach(self, solver: nn.Module, backward_scheme: BackwardScheme, equation: Equation, noise: Noise) -> Noise:
        """The noise with its paths."""
        if noise.part_of is None:
            return noise
        whole, number, chosen = noise.part_of
        if number != self._number:
            self._number, self._weights = number, copies_of(solver)
            self._rollout = backward_scheme.roll_for_training(equation, whole)
        elif self._rollout is None:
            # A run that resumes in the middle of a draw needs the paths that it had.
            present = copies_of(solver)
            load_copies(solver, self._weights)
            self._rollout = backward_scheme.roll_for_training(equation, whole)
            load_copies(solver, present)
        return replace(noise, rollout=self._rollout.paths(chosen)._replace(lagging=chosen.start > 0))

    def all_states(self, noise: Noise) -> Tensor | None:
        """X on all the paths of the draw that this noise was cut from, if they have been rolled out."""
        is_held = noise.part_of is not None and noise.part_of[1] == self._number and noise.rollout is not None
        return self._rollout.x if is_held and self._rollout is not None else None

    def state_dict(self) -> dict[str, Any]:
        return {"number": self._number, "weights": self._weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.forget()
        self._number, self._weights = state.get("number", -1), state.get("weights", [])
