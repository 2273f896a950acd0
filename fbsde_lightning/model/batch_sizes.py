"""How many paths a solver takes at a time."""

import math

from ..equation.equation import Equation
from ..simulation.memory import numbers_per_path

# A default batch is halved while it holds more numbers than this, or more values of Y than paths of this length would.
_BATCH_NUMBERS, _VALUES_ON_A_PATH = 2**21, 64
# These keep a call to tens of megabytes for each array. A roll-out, which keeps less of each path, may be larger.
_EVALUATION_NUMBERS, _ROLLED_NUMBERS = 2**22, 2**23
# A roll-out with fewer values than this on a date is bound by its calls.
_CALL_BOUND = 2**15
# Under common noise, a batch needs at least this many of its scenarios.
_FEWEST_GROUPS = 16


class BatchSizes:
    def __init__(self, equation: Equation, usual_batch: int, network_numbers: int) -> None:
        self.network_numbers, self._group = network_numbers, equation.population
        self._numbers_on_a_date = numbers_per_path(equation.problem) / equation.steps
        most_points = usual_batch * _VALUES_ON_A_PATH / equation.value_dim
        self.default_batch = self._halved(usual_batch, equation.steps, most_points)

    def _halved(self, batch: int, steps: int, most_points: float = math.inf) -> int:
        while batch > 32 and batch * steps > min(most_points, _BATCH_NUMBERS / self._numbers_on_a_date):
            batch //= 2
        if (group := self._group) is not None:
            batch = group.size * max(batch // group.size, _FEWEST_GROUPS if group.brownian or group.jumps else 1)
        return batch

    def on_a_finer_grid(self, batch: int, steps: int) -> int:
        """A default batch of wide paths shrinks. One of narrow paths is bound by its calls, and would save nothing."""
        return self._halved(batch, steps) if batch == self.default_batch else batch

    def numbers(self, equation: Equation) -> int:
        """For one path, the networks' values included."""
        return numbers_per_path(equation.problem) + equation.steps * self.network_numbers

    def evaluation_batch(self, equation: Equation, most: int) -> int:
        """The largest power of two, up to `most`, that is quick to score in one call. In a mean field, whole groups."""
        batch = min(most, max(8, 1 << (_EVALUATION_NUMBERS // self.numbers(equation)).bit_length() >> 1))
        size = 1 if equation.population is None else equation.population.size
        return max(batch // size, 1) * size

    def rolled_together(self, equation: Equation, batch: int, most: int) -> int:
        """How many batches one roll-out can hold, up to `most`. Beyond some size it gains nothing."""
        fitting = _ROLLED_NUMBERS // (batch * numbers_per_path(equation.problem))
        return max(1, min(most, 1 << fitting.bit_length() >> 1, _CALL_BOUND // (batch * equation.dim)))
