"""What the networks see of (t, x), and its scaling."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..core.columns import joined
from ..core.statistics import root_mean_square, spread
from ..equation.checks.probe import OBJECTIONS
from ..equation.coefficients import Point
from ..equation.dates.scheduled import ScheduledEvent
from ..equation.equation import Equation
from ..simulation.pilot.pilot import Pilot
from ..simulation.pilot.trial import whole_groups
from ..storage.recipes import Recipe
from .custom import OwnNetwork
from .perceptron import Architecture, Perceptron

# Above this dimension a small network cannot find the structure of g alone, so it is given g and its gradient.
HIGH_DIM = 8
# An input that training sees as constant may change by this much in a quarter of a step.
_UNSEEN_CHANGE = 0.05
# An input is tied if its spread is under this share of what independent states would give it.
_TIED = 0.01


class Inputs(nn.Module):
    """The time and the problem's features, each with mean 0 and variance 1.

    A stopping problem adds its obstacle and its domain. A mean field adds the means of the features over the group.
    At an event u jumps in time, so events add the period that t lies in, and the time left in it.
    """

    shift: Tensor
    gain: Tensor
    period_ends: Tensor

    def __init__(self, pilot: Pilot, plain: bool, anchored: bool = False) -> None:
        super().__init__()
        equation, self._plain = pilot.equation, plain
        self.high_dim = equation.dim > HIGH_DIM and equation.mean_field is None
        self._terminal = slice(2, 2 + equation.value_dim) if self.high_dim or anchored else None
        self._periods = len(pilot.period_ends) + 1 if pilot.period_ends and not plain else 0
        if self._periods:
            self.register_buffer("period_ends", torch.tensor(pilot.period_ends))
        raw = self._raw(equation, pilot.t, pilot.x)
        self.size = raw.shape[1]
        gain = 1 / spread(raw)
        features = equation.features(Point(pilot.t, pilot.x))
        count = features.shape[1]
        if self.high_dim and not anchored and (not pilot.observed_decisions.present or count > 3 * HIGH_DIM):
            # Hundreds of coordinates would drown the time and g, which tell most.
            gain[-count:] /= self.size
        if self._periods:
            first = 3 + equation.value_dim * bool(self._terminal)
            # A period's flag is rarely set, and scaled to variance 1 it would drown the state.
            gain[first : first + self._periods] = 1.0
        if equation.mean_field is not None and not plain:
            # A mean that is all but constant must not be blown up, and neither must a common feature's rounding.
            own = 1 / spread(features)
            gain[-count:], gain[-2 * count : -count] = own, torch.minimum(gain[-2 * count : -count], 100 * own)
        gain = torch.minimum(gain, self._gain_between_dates(pilot, raw))
        if pilot.dependence.coupled:
            gain = torch.minimum(gain, self._gain_of_tied_inputs(pilot, raw))
        self.register_buffer("gain", torch.ones(self.size) if plain else gain)
        self.register_buffer("shift", torch.zeros(self.size) if plain else -raw.mean(0) * gain)

        self._common: tuple[Tensor, Tensor] | None = None
        self.common_states = torch.ones(equation.dim, dtype=torch.bool)
        if (common := equation.common_noise) is not None:
            # An input is common if it stays the same when the private states are swapped between paths.
            states = self.common_states = flags(common.states, equation.dim)
            swapped = self._raw(equation, pilot.t, torch.where(states, pilot.x, pilot.x.roll(1, 0)))
            self._common = (swapped == raw).all(0), flags(common.values, equation.value_dim)

    def _gain_between_dates(self, pilot: Pilot, raw: Tensor) -> Tensor:
        """A bound for the inputs that move between the dates far more than from one date to another.

        The time left in a period of one step is such an input. Training never sees it change, but finer grids do.
        """
        times = pilot.equation.times
        steps = times.diff()[torch.searchsorted(times, pilot.t[:, 0].contiguous()).clamp(max=len(times) - 2)]
        try:
            change = root_mean_square(self._raw(pilot.equation, pilot.t + steps[:, None] / 4, pilot.x) - raw)
        except OBJECTIONS:
            # The problem knows no times but its dates.
            return torch.full((self.size,), torch.inf)
        return torch.where(change > 2 * raw.std(0), _UNSEEN_CHANGE / change, torch.inf)

    def _gain_of_tied_inputs(self, pilot: Pilot, raw: Tensor) -> Tensor:
        """A bound for such an input as the difference of two states, which the pilot's Y happens to keep equal.

        Any other Y parts them, and scaled by their rounding the input would then explode.
        """
        rows, dim = pilot.x.shape
        later = torch.arange(dim) * whole_groups(pilot.equation, 1)
        independent = pilot.x.gather(0, (torch.arange(rows)[:, None] + later) % rows)
        try:
            loose = self._raw(pilot.equation, pilot.t, independent).std(0)
        except OBJECTIONS:
            return torch.full((self.size,), torch.inf)
        return torch.where(raw.std(0) < _TIED * loose, 1 / loose, torch.inf)

    def _raw(self, equation: Equation, t: Tensor, x: Tensor, others: Tensor | None = None) -> Tensor:
        point, group = Point(t, x), equation.population if equation.mean_field else None
        if self._plain:
            return torch.cat([t, x, *([group.average(x if others is None else others)] if group else [])], 1)
        # Near maturity, a kink in g is smoothed over a width that grows as the root of the time left.
        columns = [t, (equation.maturity - t).abs().sqrt()]
        if self._terminal:
            columns.append(equation.terminal(x))
        if self._periods and (scheduled := equation.calendar.find(ScheduledEvent)):
            number, time_left = scheduled.periods(t, self.period_ends)
            columns += [time_left.sqrt(), (number == torch.arange(self._periods, device=t.device)).to(t.dtype)]
        columns += equation.calendar.network_inputs(point)
        features = equation.features(point)
        if group is None:
            return joined([*columns, features])
        means = group.average(features if others is None else equation.features(point.at(others)))
        return joined([*columns, features - means, means])

    def forward(self, equation: Equation, t: Tensor, x: Tensor, others: Tensor | None = None) -> Tensor:
        """(n, size). In a mean field, `others` are the states whose means count, if not x's own."""
        return torch.addcmul(self.shift, self._raw(equation, t, x, others), self.gain)

    def ignore_root_of_time(self) -> None:
        """It helps at a kink of g, but its slope is infinite at maturity, which the generator would feel."""
        self.gain[1] = self.shift[1] = 0

    def time_and_terminal(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """t and g(x), as they were before scaling."""
        assert self._terminal is not None
        columns = (slice(1), self._terminal)
        t, terminal = ((inputs[:, chosen] - self.shift[chosen]) / self.gain[chosen] for chosen in columns)
        return t, terminal

    def network(
        self, value_dim: int, each: int, shape: Architecture, extra: Tensor | None = None, own: Recipe | None = None
    ) -> nn.Module:
        """A network with `each` outputs for each component of Y. `extra` flags which further inputs are common."""
        extra = torch.zeros(0, dtype=torch.bool) if extra is None else extra
        common = None
        if self._common is not None:
            common = torch.cat([self._common[0], extra]), self._common[1].repeat_interleave(each)
        sizes = self.size + len(extra), value_dim * each
        return Perceptron(*sizes, shape, common) if own is None else OwnNetwork(own, *sizes, common)


def flags(indices: Iterable[int], size: int) -> Tensor:
    chosen = set(indices)
    return torch.tensor([index in chosen for index in range(size)], dtype=torch.bool)
