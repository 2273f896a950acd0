"""One check of a problem before training: its methods' signatures, and the shapes that they return."""

import dis
import inspect
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ...core.errors import InputError
from ...noise.jumps import JumpStep
from ...noise.source import Source
from ..coefficients import JUMP_METHODS, SIGNATURES, Point, call, overrides, takes
from ..dates.barrier import starts_outside
from ..dates.calendar import EVENT_KINDS
from ..equation import Equation
from ..problem import Problem
from ..scheme.jump_source import JumpSource
from ..scheme.step_fitting import uses_default_step
from .controlled import check_control_bounds, refuse_what_does_not_combine
from .probe import Probe

# Enough to tell a compensator that is wrong by a fifth of a jump's spread.
_COMPENSATOR_DRAWS = 2**15
# By their description. None in a shape stands for any size.
Shapes = Mapping[str, tuple[int | None, ...]]


def check_signatures(problem: Problem) -> None:
    """Refuse a method that cannot be called as it will be, and show how it should read."""
    declared, label = problem.declarations, type(problem).__name__
    unused = {name: getattr(declared, kind.argument) is None for kind in EVENT_KINDS for name in kind.methods}
    unused |= dict.fromkeys(JUMP_METHODS, problem.jumps is None) | {"statistics": declared.mean_field is None}
    available = {"z": True, "mean": declared.mean_field is not None, "source": isinstance(problem.jumps, tuple)}
    unused["control_bounds"], available["control"] = declared.control is None, declared.control is not None
    needs = {"mean": "mean_field=MeanField(...)", "source": "a list of jump sources", "control": "control=..."}
    for name, (required, optional, _) in SIGNATURES.items():
        if unused.get(name) or (name == "intensity" and not _has_cox(problem)):
            continue
        right = f"{name}(self, {', '.join(required.split())})"
        if not callable(method := getattr(problem, name)):
            raise InputError(f"{label}.{name} must be a method, {right}; give the attribute another name")
        _refuse_a_misplaced_argument(problem, name, [key for key in needs if available[key]])
        try:
            named = {key: None for key in takes(problem, name) if available[key]}
            inspect.signature(method).bind(*required.split(), **named)
        except TypeError:
            if "control" in takes(problem, name) and declared.control is None:
                advice = "pass control=Maximize(...) or Minimize(...)"
                raise InputError(f"{label}.{name} takes control, but none is declared; {advice}") from None
            further = [key + (f" (with {needs[key]})" if key in needs else "") for key in optional.split()]
            after = f", and may end in {' or '.join(further)}" if further else ""
            found = ", ".join(inspect.signature(method).parameters)
            raise InputError(f"{label}.{name} takes ({found}), but must be {right}{after}") from None
    if declared.control is not None:
        refuse_what_does_not_combine(problem)
    for key in ("z", "mean"):
        read = available[key] and any(key in takes(problem, name) for name in ("drift", "diffusion"))
        if read and uses_default_step(problem) and key not in takes(problem, "step"):
            raise InputError(
                f"{label}.step must end in {key} and pass it on, since the drift or the diffusion takes it"
            )


def _refuse_a_misplaced_argument(problem: Problem, name: str, available: list[str]) -> None:
    """The usual arguments go by their place, so in driver(t, x, y, z, control) the control would be the jump term."""
    method, required = inspect.unwrap(getattr(problem, name)), SIGNATURES[name].required.split()
    for usual, own in zip(required, inspect.signature(getattr(problem, name)).parameters, strict=False):
        if own in available and own in SIGNATURES[name].optional.split() and _reads(method, own):
            raise InputError(
                f"{type(problem).__name__}.{name} has {own} in the place of {usual}; keep every usual argument, as in "
                f"{name}(self, {', '.join(required)}, {own})"
            )


def _reads(method: Callable[..., object], argument: str) -> bool:
    """One that is not read does no harm, wherever it stands."""
    if not hasattr(method, "__code__"):
        return False
    # One instruction may load two names.
    loaded = (
        step.argval if isinstance(step.argval, tuple) else (step.argval,) for step in dis.Bytecode(method.__code__)
    )
    return any(isinstance(item, str) and item == argument for names in loaded for item in names)


def _has_cox(problem: Problem) -> bool:
    laws = problem.jumps if isinstance(problem.jumps, tuple) else [problem.jumps]
    return any(law is not None and law.state_dependent for law in laws)


class _Checker:
    """Calls a problem's methods on a few rows."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.source = equation, Source(0, equation.start.device, equation.start.dtype)
        sizes = {equation.dim, equation.value_dim, equation.brownian_dim, *(s.law.mark_dim for s in equation.sources)}
        # A row count that equals no other size, so that a transposed or broadcast result cannot pass.
        self.rows = next(rows for rows in range(5, 999, 2) if rows not in sizes)

    def __call__(self, name: str, point: Point, shapes: Shapes | None = None, **further: object) -> Tensor:
        """`shapes` are those that the result may have, if not the usual one."""
        equation = self.equation
        if shapes is None:
            sizes = {"n": self.rows, "1": 1, "d": equation.dim, "k": equation.value_dim, "any": None}
            words = SIGNATURES[name].shape
            shapes = {words: tuple(sizes[word] for word in words.strip("()").split(", "))}
        label, n = f"{self.equation.name}.{name}", self.rows
        found = self._on_rows(name, point, further, slice(None))
        if not isinstance(found, Tensor) or not any(_fits(found.shape, shape) for shape in shapes.values()):
            wanted = " or ".join(f"{words} = {shape}".replace("None", "any") for words, shape in shapes.items())
            seen = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a plain {type(found).__name__}"
            if equation.is_controlled and equation.control.dim > 1 and "control" in takes(equation.problem, name):
                seen += f"; the control has {equation.control.dim} components"
            raise InputError(f"{label} must return a tensor of shape {wanted} for n = {n} rows, but returned {seen}")
        if found.dtype != (dtype := self.source.dtype):
            raise InputError(f"{label} must return floats like its inputs ({dtype}), but returned {found.dtype}")
        if found.isnan().any():
            raise InputError(f"{label} returned NaN near the initial state")
        if "jumps" not in further and found.numel() and self._mixes_rows(name, point, further, found):
            if not torch.equal(self._on_rows(name, point, further, slice(None)), found):
                raise InputError(f"{label} draws random numbers; state them as jumps, or as a component of W")
            raise InputError(f"{label} mixes its rows, which are separate paths; reduce with dim=1, keepdim=True")
        return found

    def _on_rows(self, name: str, point: Point, further: dict[str, object], rows: slice | Tensor) -> Tensor:
        copied = {key: given[rows].clone() if isinstance(given, Tensor) else given for key, given in further.items()}
        return call(self.equation.problem, name, point.rows(rows).mapped(torch.clone), **copied)

    def _mixes_rows(self, name: str, point: Point, further: dict[str, object], found: Tensor) -> bool:
        """Whether two rows change when the others are replaced, or are left out."""
        kept, tolerance = slice(1, 3), 1e-4 * float(found.abs().max())
        among_copies = self._on_rows(name, point, further, torch.arange(self.rows, device=found.device).clamp(1, 2))
        if among_copies.shape != found.shape or not torch.allclose(among_copies[kept], found[kept], atol=tolerance):
            return True
        # A sum that cancels is all rounding, which changes with the number of rows.
        rounding = 100 * torch.finfo(found.dtype).eps * max(float(point.x.abs().max()), 1.0)
        alone = self._on_rows(name, point, further, kept)
        return alone.shape != found[kept].shape or not torch.allclose(alone, found[kept], atol=tolerance + rounding)


def _fits(found: torch.Size, wanted: tuple[int | None, ...]) -> bool:
    return len(found) == len(wanted) and all(size in (None, seen) for seen, size in zip(found, wanted, strict=True))


def check_shapes(equation: Equation) -> None:
    """Call each method on a few rows, and refuse a result of the wrong shape."""
    _check_declarations(equation)
    check = _Checker(equation)
    n, d, k, m, source = check.rows, equation.dim, equation.value_dim, equation.brownian_dim, check.source
    t = equation.maturity * source.uniform(n, 1) / 2
    x = equation.start * (1 + source.uniform(n, d) / 100) + source.uniform(n, d) * (equation.start == 0) / 100
    point = Point(t, x, x.new_zeros(n, k), source.normal(n, k, m))
    if equation.mean_field is not None:
        unknowns = equation.mean_field.unknowns
        shapes = {"(n, unknowns)": (n, unknowns)} if "mean" in takes(equation.problem, "statistics") else None
        point = point._replace(mean=check("statistics", point._replace(mean=x.new_zeros(n, unknowns)), shapes))
    point = point._replace(y=check("terminal", point))
    if equation.is_controlled:
        check_control_bounds(equation, point)
        point = point._replace(control=equation.control.resting.repeat(n, 1))
    check("drift", point)
    diagonal: Shapes = {"(n, d)": (n, d)} if m == d else {}
    check("diffusion", point, {**diagonal, SIGNATURES["diffusion"].shape: (n, d, m)})
    check("features", point)
    _check_events(check, point)
    steps = _check_jumps(check, point)
    check("driver", point._replace(jump_term=source.uniform(n, equation.jump_term_dim)))
    check("step", point, brownian=source.normal(n, m) * equation.dt**0.5, jumps=equation.as_passed_to_step(steps))


def _check_events(check: _Checker, point: Point) -> None:
    equation, n = check.equation, check.rows
    for event in equation.calendar.events:
        # Different dates on different rows, as in training.
        dated = event.trial_points(point)
        times = torch.stack([dated[row * len(dated) // n].t[row] for row in range(n)])
        for name in event.methods:
            check(name, point._replace(t=times))
    if starts_outside(equation.calendar.on_first_date(equation.start[None])[0]):
        raise InputError(f"the initial state of {equation.name} is not inside its domain")


def _check_jumps(check: _Checker, point: Point) -> list[JumpStep]:
    """Returns a step with one jump for each source."""
    equation, source, n, steps = check.equation, check.source, check.rows, []
    terms: Shapes | None = None
    for jumps in equation.sources:
        steps.append(Probe(equation, point).one_jump_of(jumps))
        index, mark = jumps.label, steps[-1].total
        check("jump", point, mark=mark, source=index)
        check("jump_weight", point, mark=mark, source=index)
        u = source.normal(n, equation.value_dim) / 10
        width = check("jump_integrand", point, terms, mark=mark, u=u, source=index).shape[1]
        terms = {"(n, r), as for the first source,": (n, width)}
        if jumps.law.state_dependent and (check("intensity", point, source=index) < 0).any():
            raise InputError(f"{equation.name}.intensity returned a negative rate")
        check("after_jumps", point, jumps=steps[-1], source=index)
        check("jump_compensator", point, source=index)
        _check_compensator(equation, jumps, point.rows(slice(1)), source)
    return steps


def check_exact_value(problem: Problem) -> None:
    """The same check for what scores a run. It is kept apart because a solver never calls these methods."""
    rows = problem.value_dim + 2
    if "mean" not in takes(problem, "exact_value") or problem.declarations.mean_field is None:
        value = problem.exact_value(problem.initial_state.new_zeros(rows, 1), problem.initial_state.repeat(rows, 1))
        if value is not None and getattr(value, "shape", None) != (rows, problem.value_dim):
            raise InputError(
                f"{type(problem).__name__}.exact_value must return a tensor of shape (n, k) = "
                f"{(rows, problem.value_dim)} for n = {rows} rows, but returned shape "
                f"{tuple(getattr(value, 'shape', ()))}"
            )
    reference = problem.reference()
    if reference is not None and (not isinstance(reference, list | tuple) or len(reference) != problem.value_dim):
        raise InputError(f"{type(problem).__name__}.reference must return None or a list of {problem.value_dim}")


def _check_compensator(equation: Equation, jumps: JumpSource, point: Point, source: Source) -> None:
    """Solvers hedge with the compensated jumps of X, so a wrong compensator would shift Y0 without a sign."""
    law, dt, x = jumps.law, equation.dt, point.x
    if not overrides(equation.problem, "jump_compensator") and not overrides(equation.problem, "after_jumps"):
        return
    draws = min(_COMPENSATOR_DRAWS, max(256, 2**21 // (equation.dim * law.slots(dt))))
    expected = jumps.intensity(point) * dt if law.state_dependent else law.sample(source, 1, 1, dt).expected[0]
    drawn, chance = law.given_a_jump(source, expected.expand(draws, 1), dt)
    moves = chance * (jumps.after(point.for_jumps().tiled(draws), drawn) - x) / dt
    claimed = jumps.compensator(point)[0]
    # Wide, since heavy tails and the shared pool of marks make the sample mean rougher than its standard error.
    slack = 0.2 * moves.std(0) + 0.01 * claimed.abs() + 1e-6 * x[0].abs() / dt
    wrong = ((moves.mean(0) - claimed).abs() > slack) & ((moves != 0).sum(0) > 100)
    if wrong.any():
        worst = int(wrong.int().argmax())
        if not overrides(equation.problem, "jump_compensator"):
            raise InputError(
                f"the jumps of a step do not add up in {equation.name}.after_jumps, so define jump_compensator as the "
                "mean of (after_jumps - x) / dt; the hedge needs it for raw jumps too"
            )
        raise InputError(
            f"{equation.name}.jump_compensator gives {claimed[worst]:.4g} near the initial state, but the "
            f"jumps move component {worst} of X by {moves.mean(0)[worst]:.4g} in a unit of time on average"
        )


def _check_declarations(equation: Equation) -> None:
    start = equation.problem.initial_distribution
    if start is not None and (start.batch_shape + start.event_shape).numel() != equation.dim:
        shape = tuple(start.batch_shape + start.event_shape)
        raise InputError(f"initial_distribution must draw states of shape ({equation.dim},), but draws {shape}")
    m, sources = equation.brownian_dim, len(equation.sources)
    sizes = {"values": equation.value_dim, "states": equation.dim, "brownian": m, "jumps": sources}
    for owner, fields in (("common_noise", sizes), ("mean_field", {"common_brownian": m, "common_jumps": sources})):
        for name, size in fields.items():
            if not all(index in range(size) for index in getattr(getattr(equation, owner), name, None) or ()):
                raise InputError(f"{owner}.{name} must hold indices from 0 to {size - 1}")
    declared = equation.problem.declarations
    if declared.exercise and equation.value_dim != 1:
        raise InputError(f"exercise needs a Y with one component, but value_dim is {equation.value_dim}; use events")
    apart = [event.argument for event in equation.calendar.events if not event.works_in_a_mean_field]
    if equation.mean_field is not None and (apart or equation.common_noise):
        raise InputError(f"mean_field cannot be combined with {apart[0] if apart else 'common_noise'}")
