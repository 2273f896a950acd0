"""One check of a problem before training: its shapes, and what its terms depend on."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.errors import InputError
from ..noise.jumps import map_jumps, single_jumps
from ..noise.source import Source
from .problem import Problem

_COMPENSATOR_DRAWS = 2**15


class Dependence(NamedTuple):
    coupled: bool
    driver_uses_z: bool
    driver_uses_jump_term: bool


def check_shapes(problem: Problem) -> None:
    """Call each method of a placed problem on a few rows, and refuse a result of the wrong shape."""
    d, k, m, jumps = problem.dim, problem.value_dim, problem.brownian_dim, problem.jumps
    q = jumps.mark_dim if jumps is not None else 0
    # A row count that equals no other size, so that a transposed or broadcast result cannot pass.
    n = next(rows for rows in (5, 7, 11, 13, 17) if rows not in (d, k, m, q))
    source = _source(problem)
    t = problem.maturity * source.uniform(n, 1) / 2
    x = (
        problem.initial_state * (1 + source.uniform(n, d) / 100)
        + source.uniform(n, d) * (problem.initial_state == 0) / 100
    )

    def check(name: str, shapes: Mapping[str, tuple[int, ...]], *inputs: Any) -> Tensor:
        method, label = getattr(problem, name), f"{type(problem).__name__}.{name}"
        found = method(*inputs)
        if not isinstance(found, Tensor) or found.shape not in shapes.values():
            wanted = " or ".join(f"{words} = {shape}" for words, shape in shapes.items())
            seen = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise InputError(f"{label} must return a tensor of shape {wanted} for n = {n} rows, but returned {seen}")
        if found.dtype != x.dtype:
            raise InputError(f"{label} must return floats like its inputs ({x.dtype}), but returned {found.dtype}")
        if found.isnan().any():
            raise InputError(f"{label} returned NaN near the initial state")
        if all(isinstance(given, Tensor) for given in inputs) and found.numel():
            alone = method(*(given[1:3] for given in inputs))
            tolerance = 1e-4 * float(found.abs().max())
            if alone.shape != found[1:3].shape or not torch.allclose(alone, found[1:3], atol=tolerance):
                raise InputError(f"{label} mixes its rows, which are separate paths; reduce with dim=1, keepdim=True")
        return found

    state, value, column = {"(n, d)": (n, d)}, {"(n, k)": (n, k)}, {"(n, 1)": (n, 1)}
    y = check("terminal", value, x)
    check("drift", state, t, x, y)
    check("diffusion", (state if m == d else {}) | {"(n, d, brownian_dim)": (n, d, m)}, t, x, y)
    check("driver", value, t, x, y, source.normal(n, k, m), source.normal(n, k))
    features = problem.features(t, x)
    check("features", {"(n, any)": (n, features.shape[-1] if isinstance(features, Tensor) else 1)}, t, x)
    step = None
    if jumps is not None:
        step = single_jumps(map_jumps(lambda field: field[0], jumps.sample(source, 1, n, problem.dt)).marks[:, 0])
        check("jump", state, t, x, step.total)
        check("jump_weight", column, step.total)
        if jumps.state_dependent and (check("intensity", column, t, x) < 0).any():
            raise InputError(f"{type(problem).__name__}.intensity returned a negative rate")
        check("after_jumps", state, t, x, step)
        check("jump_compensator", state, t, x)
        _check_compensator(problem, t[:1], x[:1], source)
    check("step", state, t, x, y, source.normal(n, m) * problem.dt**0.5, step)
    _check_declarations(problem)


def check_exact_value(problem: Problem) -> None:
    """The same check for what scores a run. It is kept apart because a solver never calls these methods."""
    rows = problem.value_dim + 2
    value = problem.exact_value(problem.initial_state.new_zeros(rows, 1), problem.initial_state.repeat(rows, 1))
    if value is not None and getattr(value, "shape", None) != (rows, problem.value_dim):
        raise InputError(
            f"{type(problem).__name__}.exact_value must return a tensor of shape (n, k) = {(rows, problem.value_dim)}"
            f" for n = {rows} rows, but returned shape {tuple(getattr(value, 'shape', ()))}"
        )
    reference = problem.reference()
    if reference is not None and (not isinstance(reference, list | tuple) or len(reference) != problem.value_dim):
        raise InputError(f"{type(problem).__name__}.reference must return None or a list of {problem.value_dim}")


def _source(problem: Problem) -> Source:
    return Source(0, problem.initial_state.device, problem.initial_state.dtype)


def _check_compensator(problem: Problem, t: Tensor, x: Tensor, source: Source) -> None:
    """Solvers hedge with the compensated jumps of X, so a wrong compensator would shift Y0 without a sign."""
    jumps, dt = problem.jumps, problem.dt
    assert jumps is not None
    if type(problem).jump_compensator is Problem.jump_compensator and type(problem).after_jumps is Problem.after_jumps:
        return
    draws = min(_COMPENSATOR_DRAWS, max(256, 2**21 // (problem.dim * jumps.slots(dt))))
    expected = problem.intensity(t, x) * dt if jumps.state_dependent else jumps.sample(source, 1, 1, dt).expected[0]
    drawn, chance = jumps.given_a_jump(source, expected.expand(draws, 1), dt)
    moves = chance * (problem.after_jumps(t.expand(draws, 1), x.expand(draws, -1), drawn) - x) / dt
    claimed = problem.jump_compensator(t, x)[0]
    # Wide, since heavy tails and the shared pool of marks make the sample mean rougher than its standard error.
    slack = 0.2 * moves.std(0) + 0.01 * claimed.abs() + 1e-6 * x[0].abs() / dt
    wrong = ((moves.mean(0) - claimed).abs() > slack) & ((moves != 0).sum(0) > 100)
    if wrong.any():
        worst = int(wrong.int().argmax())
        raise InputError(
            f"{type(problem).__name__}.jump_compensator gives {claimed[worst]:.4g} near the initial state, but the "
            f"jumps move component {worst} of X by {moves.mean(0)[worst]:.4g} in a unit of time on average"
        )


def _check_declarations(problem: Problem) -> None:
    start = problem.initial_distribution
    if start is not None and (start.batch_shape + start.event_shape).numel() != problem.dim:
        shape = tuple(start.batch_shape + start.event_shape)
        raise InputError(f"initial_distribution must draw states of shape ({problem.dim},), but draws {shape}")
    if problem.common_noise is not None:
        for name, size in (("values", problem.value_dim), ("states", problem.dim), ("brownian", problem.brownian_dim)):
            if not all(index in range(size) for index in getattr(problem.common_noise, name)):
                raise InputError(f"common_noise.{name} must hold indices from 0 to {size - 1}")


def find_dependence(problem: Problem, t: Tensor, x: Tensor) -> Dependence:
    """Probe, on the rows (t, x), whether X depends on Y, and the driver on Z and on the jump term."""
    source, n = _source(problem), len(x)
    y = problem.terminal(x)
    z, jump_term = x.new_zeros(n, problem.value_dim, problem.brownian_dim), torch.zeros_like(y)
    brownian = source.normal(n, problem.brownian_dim) * problem.dt**0.5
    step = (
        None if problem.jumps is None else single_jumps(problem.jumps.sample(source, 1, n, problem.dt).marks[0, :, 0])
    )

    def depends(function: Callable[[Tensor], Tensor], base: Tensor) -> bool:
        # Changes of every size find a dependence through a comparison, and NaN finds any other.
        size = 10 ** (12 * source.uniform(n, *[1] * (base.ndim - 1)) - 6)
        before = function(base)
        probes = (base + size * source.normal(*base.shape), torch.full_like(base, torch.nan))
        try:
            return any(not torch.allclose(function(probe), before, 0, 0, equal_nan=True) for probe in probes)
        except (ValueError, IndexError, RuntimeError, AssertionError):
            # To object to a probe, it must have read it.
            return True

    return Dependence(
        depends(lambda probe: problem.step(t, x, probe, brownian, step), y),
        problem.brownian_dim > 0 and depends(lambda probe: problem.driver(t, x, y, probe, jump_term), z),
        step is not None and depends(lambda probe: problem.driver(t, x, y, z, probe), jump_term),
    )
