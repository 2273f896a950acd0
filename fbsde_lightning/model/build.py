"""Builds a solver's networks for the problem that the pilot has seen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..core.errors import InputError, UnsuitableSolverError
from ..equation.checks.smoothness import is_smooth
from ..equation.equation import Equation
from ..equation.scheme.jump_source import JumpSource
from ..networks.control_inputs import SmoothInputs
from ..networks.control_value import ControlValue
from ..networks.inputs import Inputs
from ..networks.jump_terms import Basis, FewDraws, JumpNetwork, JumpTerm, LearnedCompensator, MonteCarlo, Response
from ..networks.martingale import Martingale
from ..networks.perceptron import Architecture
from ..networks.policy import PolicyNetwork
from ..networks.terminal_ansatz import AnchoredValue, SlopeMartingale, ValueDifference
from ..networks.value import ValueNetwork
from ..simulation.pilot.pilot import Pilot
from ..storage.recipes import Recipe
from .backward_scheme import BackwardScheme, CarriedScheme, ValueScheme
from .control_scheme import ControlScheme
from .pde_residual import PDEScheme, works_in_float64

UNUSED_BY_COLLOCATION = ("plain_networks", "full_gradients", "compensator", "martingale_network")
# About how often the generator calls the network for one point.
_STENCIL, _STENCIL_WITH_JUMPS = 12, 36


@dataclass
class ValueOfState:
    """The value network as a function of the state. The date's baseline cancels in every use."""

    inputs: Inputs
    value: ValueNetwork

    def after_jumps(self, equation: Equation, t: Tensor, x: Tensor, landed: Tensor) -> Tensor:
        return self.value(self.inputs(equation, t, landed, others=x), torch.zeros_like(self.value.scale))

    def gradient(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        return slopes(lambda state: self.after_jumps(equation, t, x, state), x)[0]


@dataclass
class Blueprint:
    shape: Architecture
    treatment: str
    has_value_network: bool
    compensator: str
    draws: int
    full_gradients: bool
    value_network: Recipe | None
    martingale_network: Recipe | None
    precise: bool
    """Whether the generator is to be worked out in float64, for an optimizer that can make use of that."""

    def build(self, pilot: Pilot) -> BackwardScheme:
        equation = pilot.equation
        if equation.mean_field is not None and self.compensator != "fast":
            raise InputError(f"compensator {self.compensator} does not work in a mean field; use fast")
        if self.treatment == "generator":
            return self._on_the_generator(pilot)
        inputs = Inputs(pilot, self.shape.plain)
        value = ValueNetwork(pilot, inputs, self.shape, self.has_value_network, self.value_network)
        martingale = None
        if self.treatment != "none":
            terms = [self._jump_term(pilot, source, inputs, value) for source in equation.sources]
            # Features that suit a stopping rule, such as sorted prices, may hide from the hedge which asset is which.
            guided = (
                pilot.observed_decisions.present
                and self.has_value_network
                and equation.dim > 1
                and equation.brownian_dim
            )
            guide = ValueOfState(inputs, value).gradient if guided and not self.shape.plain else None
            martingale = Martingale(pilot, inputs, self.shape, value.scale, terms, self.martingale_network, guide)
        kind = ValueScheme if self.has_value_network else CarriedScheme
        feedback = pilot.feedback if self.has_value_network else pilot.carried_feedback
        return kind(inputs, value, martingale, pilot.dependence, self.full_gradients, pilot.floor, feedback)

    def _on_the_generator(self, pilot: Pilot) -> BackwardScheme:
        unused = (self.shape.plain, self.full_gradients, self.compensator != "fast", self.martingale_network)
        if name := next((name for name, given in zip(UNUSED_BY_COLLOCATION, unused, strict=True) if given), None):
            raise UnsuitableSolverError(f"Collocation has no use for {name}; leave it out, or use SumMultiStep2")
        if pilot.equation.is_controlled:
            return self._for_control(pilot)
        inputs = Inputs(pilot, plain=False, anchored=True)
        smooth = self.precise and is_smooth(pilot.equation, pilot.x, pilot.move_scale, pilot.value_scale)
        if self.precise:
            inputs.ignore_root_of_time()
        value = AnchoredValue(pilot, inputs, self.shape, self.value_network)
        martingale = self._slope_martingale(pilot, inputs, value)
        backward_scheme = PDEScheme(inputs, value, martingale, pilot.dependence, False, pilot.floor)
        backward_scheme.in_float64 = self.precise and works_in_float64(pilot)
        backward_scheme.pointwise, backward_scheme.move_scale = smooth and backward_scheme.in_float64, pilot.move_scale
        backward_scheme.by_differences = self.precise
        return backward_scheme

    def _for_control(self, pilot: Pilot) -> BackwardScheme:
        inputs = SmoothInputs(pilot)
        value = ControlValue(pilot, inputs, self.shape, self.value_network)
        martingale = self._slope_martingale(pilot, inputs, value)
        backward_scheme = ControlScheme(inputs, value, martingale, pilot.dependence, False, pilot.floor)
        backward_scheme.policy = PolicyNetwork(pilot, inputs, self.shape)
        return backward_scheme

    def _slope_martingale(self, pilot: Pilot, inputs: Inputs, value: ValueNetwork) -> Martingale:
        of_state = ValueOfState(inputs, value)
        terms = [ValueDifference(of_state.after_jumps) for _ in pilot.equation.sources]
        return SlopeMartingale(pilot, inputs, self.shape, value.scale, terms, None, of_state.gradient)

    def _jump_term(self, pilot: Pilot, source: JumpSource, inputs: Inputs, value: ValueNetwork) -> JumpTerm:
        response: Response = ValueOfState(inputs, value).after_jumps
        if self.compensator == "fast":
            return Basis(source, pilot.equation.dt) if self.treatment == "network" else FewDraws(response)
        if self.treatment == "network":
            response = JumpNetwork(pilot, inputs, self.shape, value.scale)
        if self.compensator == "monte_carlo":
            return MonteCarlo(response, self.draws)
        return LearnedCompensator(response, inputs, self.shape, value.scale)

    def network_numbers(self, has_jumps: bool) -> int:
        """About how many values the networks hold for each point."""
        sampled = self.compensator == "monte_carlo" and has_jumps and self.treatment != "none"
        copies = self.draws if sampled else 2
        if self.treatment == "generator":
            copies = _STENCIL_WITH_JUMPS if has_jumps else _STENCIL
        return self.shape.width * self.shape.depth * copies // 4
