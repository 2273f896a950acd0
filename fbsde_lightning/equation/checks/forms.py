"""The form of each of a problem's methods, from tracing it once. What cannot be traced counts as general."""

import dis
import inspect
from typing import Any

import torch
from torch import Tensor

from ..coefficients import SIGNATURES, Point, call, takes
from .tracing import AFFINE, CONSTANT, NONLINEAR, Form, Trace, trace

# A degree counts these: the solution, and what is derived from it.
UNKNOWNS = frozenset({"y", "z", "jump_term", "u"})


def form_of(problem: object, name: str, point: Point, *, held: Tensor | None = None, **further: Any) -> Form:
    """The point must hold all that the method reads. Which rows it holds does not matter.

    `held` flags the components of X that are to count as constants.
    """
    forms = {key: Form(frozenset([key]), AFFINE if key in UNKNOWNS else CONSTANT) for key in (*Point._fields, *further)}
    # A policy may read the time and the state in any way.
    forms["control"] = Form(frozenset(["control", "t", "x"]))
    if point.mean is not None and name != "statistics" and "mean" in takes(problem, name):
        statistics = form_of(problem, "statistics", point)
        # Statistics that read their own mean make it a fixed point.
        forms["mean"] = statistics.general() if "mean" in statistics.reads else statistics
    if (traced := _traced(problem, name, point, further, forms, held=held)) is not None:
        return traced.form
    named = _named_in_the_code(problem, name)
    return Form.joined(form for key, form in forms.items() if key in named).general()._replace(opaque=True)


def degree_in_the_mean(problem: object, name: str, point: Point) -> int:
    forms = {key: Form(frozenset([key]), AFFINE if key == "mean" else CONSTANT) for key in Point._fields}
    traced = _traced(problem, name, point, {}, forms)
    return NONLINEAR if traced is None else traced.form.degree


def functions_of_the_mark(problem: object, point: Point, marks: Tensor, source: int | None) -> Tensor | None:
    """(marks, any): functions of the mark, of which `jump` is a linear combination at every time and state.

    None if there is no such list, as for min(mark, x).
    """
    forms = {key: Form(frozenset([key])) for key in Point._fields} | {"mark": Form(frozenset(["mark"]), AFFINE)}
    rows = point.for_jumps().rows(slice(1)).tiled(len(marks))
    traced = _traced(problem, "jump", rows, {"mark": marks, "source": source}, forms, basis_of="mark")
    if traced is None or traced.form.degree == NONLINEAR or any(f.shape[:1] != marks.shape[:1] for f in traced.basis):
        return None
    constant = [] if traced.form.reads == {"mark"} else [torch.ones_like(marks[:, :1])]
    return torch.cat([function.reshape(len(marks), -1).to(marks) for function in (*traced.basis, *constant)], 1)


def functions_of_the_time(problem: object, name: str, point: Point, **further: object) -> list[Tensor]:
    """Each (n, any): all that the method works out from t alone. It changes in time only where one of them does."""
    forms = {key: Form(frozenset([key])) for key in (*Point._fields, *further)}
    traced = _traced(problem, name, point, further, forms, basis_of="t")
    functions = traced.basis if traced else []
    return [f.reshape(len(point.t), -1).to(point.t) for f in functions if f.shape[:1] == point.t.shape[:1]]


def _traced(
    problem: object, name: str, point: Point, further: dict[str, object], forms: dict[str, Form],
    basis_of: str | None = None, held: Tensor | None = None,
) -> Trace | None:  # fmt: skip
    with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=[]):
        point = point.mapped(torch.clone)
        further = {key: given.clone() if isinstance(given, Tensor) else given for key, given in further.items()}
        given = {key: value for key, value in (point._asdict() | further).items() if isinstance(value, Tensor)}
        inputs = [(tensor, forms[key]) for key, tensor in given.items()]
        columns = None if held is None else (point.x, held)
        return trace(lambda: call(problem, name, point, **further), inputs, basis_of, columns)


def _named_in_the_code(problem: object, name: str) -> set[str]:
    """Even an opaque method cannot read an argument that its code never mentions."""
    required, optional, method = SIGNATURES[name].required.split(), takes(problem, name), getattr(problem, name)
    code = getattr(getattr(method, "__func__", None), "__code__", None)
    gathers = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
    if code is None or code.co_flags & gathers or {"locals", "vars", "eval"} & set(code.co_names):
        return {*required, *optional}
    mentioned: set[object] = set()
    for instruction in dis.get_instructions(code):
        if "FAST" in instruction.opname or "DEREF" in instruction.opname or "CLOSURE" in instruction.opname:
            mentioned.update(instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval])
    # Users may give the required arguments other names.
    own_names = zip(required, code.co_varnames[1:], strict=False)
    return {key for key, own in own_names if own in mentioned} | {key for key in optional if key in mentioned}
