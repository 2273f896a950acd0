"""How many paths a solver takes at a time."""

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
        self.network_numbers = network_numbers
        batch, values, numbers = usual_batch, equation.steps * equation.value_dim, numbers_per_path(equation.problem)
        while batch > 32 and (batch * numbers > _BATCH_NUMBERS or batch * values > usual_batch * _VALUES_ON_A_PATH):
            batch //= 2
        if (group := equation.population) is not None:
            batch = group.size * max(batch // group.size, _FEWEST_GROUPS if group.brownian or group.jumps else 1)
        self.default_batch = batch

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
