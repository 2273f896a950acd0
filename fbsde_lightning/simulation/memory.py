"""How much room paths take."""

from ..core.errors import InputError
from ..core.notes import note
from ..equation.problem import Problem
from ..equation.scheme.jump_source import sources_of

MAX_BATCH_BYTES = 16 * 2**30
MAX_JUMPS_ON_A_PATH = 100_000
_LARGE_BYTES = 2**30
# The estimate holds a group on a grid with this many times the steps, or with this many times the particles.
_ESTIMATE_FACTOR = 4


def numbers_per_path(problem: Problem) -> int:
    """About how many numbers describe one path: its states, its noise, and the room for its jumps."""
    slots = sum(source.law.slots(problem.dt) * (source.law.mark_dim + 1) for source in sources_of(problem))
    return problem.time_steps * (problem.dim * problem.value_dim + problem.brownian_dim + slots)


def step_bytes(problem: Problem, batch: int, network_numbers: int = 0) -> int:
    """A training step holds about eight float32 copies of each number."""
    return 32 * batch * (numbers_per_path(problem) + problem.time_steps * network_numbers)


def check_memory(problem: Problem, batch: int, network_numbers: int = 0) -> None:
    """Refuse a batch that cannot fit."""
    laws = [source.law for source in sources_of(problem)]
    expected = sum(law.listed_rate() for law in laws) * problem.maturity
    if expected > MAX_JUMPS_ON_A_PATH:
        raise InputError(
            f"a path would hold about {expected:,.0f} jumps, and the limit on their memory is {MAX_JUMPS_ON_A_PATH:,}; "
            "lower the jump intensity, or raise the threshold of a truncation"
        )
    if (needed := step_bytes(problem, batch, network_numbers)) > MAX_BATCH_BYTES:
        jumps = sum(law.slots(problem.dt) for law in laws)
        raise InputError(
            f"a training step would need about {needed / 2**30:,.0f} GB of memory, and the limit is "
            f"{MAX_BATCH_BYTES // 2**30} GB: batch_size {batch:,}, time_steps {problem.time_steps:,}, dimension "
            f"{problem.dim:,}, up to {jumps:,} jumps in a step and {network_numbers:,} network values for each"
        )


def check_group_memory(problem: Problem, batch: int, network_numbers: int) -> None:
    """A mean field's group cannot be split, so its particles set the least memory that a run needs."""
    if (field := problem.declarations.mean_field) is None:
        return
    group = field.particles * _ESTIMATE_FACTOR * (1 + (problem.initial_distribution is not None))
    needed = step_bytes(problem, max(batch, group), network_numbers)
    words = f"with {field.particles:,} particles, a run may need about {needed / 2**30:,.0f} GB of memory"
    if needed > MAX_BATCH_BYTES:
        raise InputError(f"{words}, and the limit is {MAX_BATCH_BYTES // 2**30} GB; take fewer particles or time_steps")
    if needed > _LARGE_BYTES:
        note(f"{words}. The estimate corrects for their number, so fewer may do")
