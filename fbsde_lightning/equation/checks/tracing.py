"""What a function's result depends on, read off the tensor operations that it runs.

Each tensor gets a `Form`. Sums, slices and copies keep the largest degree of their arguments, products add the
degrees, and any other operation makes the result nonlinear. Forms are kept by storage, so views and writes in place
count. What is found holds for all inputs, since `torch.where` runs both of its sides.

Python can take another branch on other inputs only by reading a tensor's values. That, and leaving torch, make the
function opaque, and nothing is then known of it.
"""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ...core.parts import PACKAGE

CONSTANT, AFFINE, NONLINEAR = range(3)


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


# Torch's primitive operations, by what they do to a degree. One that is missing here costs time, but no accuracy.
_READ_THE_SHAPE_ONLY = _names("empty_like full_like ones_like zeros_like new_empty new_full new_ones new_zeros")
_LINEAR = _names(
    "add sub rsub neg sum mean cumsum trace cat stack clone copy _to_copy fill zero where masked_fill masked_select "
    "index index_select index_put index_add index_copy gather scatter scatter_add constant_pad_nd repeat roll flip "
    "tril triu diag_embed _unsafe_view"
)
_PRODUCTS, _SUMS_WITH_A_PRODUCT = _names("mul mm bmm mv dot"), _names("addmm addmv baddbmm addcmul")
# Beside all those that turn floats into booleans or integers.
_DISCONTINUOUS = _names(
    "sign sgn copysign heaviside floor ceil round trunc frac floor_divide remainder fmod threshold hardshrink atan2 "
    "gt ge lt le eq ne"
)
# They copy the numbers of a list of tensors one by one, or hand each number to a Python function.
_FROM_LISTS, _THROUGH_PYTHON = _names("tensor as_tensor asarray new_tensor"), _names("apply_ map_ map2_")
# What Python may learn of a tensor without seeing its values.
_METADATA = _names(
    "__get__ __len__ __hash__ size dim ndimension numel nelement stride storage_offset element_size get_device "
    "is_contiguous is_floating_point is_complex is_inference result_type __set__"
)


class Form(NamedTuple):
    """How a tensor depends on the named inputs."""

    reads: frozenset[str] = frozenset()
    degree: int = CONSTANT
    """In the inputs that count as unknowns."""
    switches: frozenset[str] = frozenset()
    """The inputs that reach it through a comparison or a rounding. A quotient, as x / |x|, may hide another step."""
    ragged: bool = False
    """Whether its shape depends on values, as that of x[x > 0] does."""
    opaque: bool = False
    """Whether it could not be traced, so that the rest is the worst case."""

    @classmethod
    def joined(cls, forms: Iterable["Form"]) -> "Form":
        reads, degrees, switches, ragged, opaque = zip(cls(), *forms, strict=True)
        return cls(frozenset().union(*reads), max(degrees), frozenset().union(*switches), any(ragged), any(opaque))

    def general(self) -> "Form":
        """Of any function of this tensor."""
        return self._replace(degree=NONLINEAR if self.degree else CONSTANT, switches=self.reads)


class Trace(NamedTuple):
    form: Form
    basis: list[Tensor]
    """With `basis_of`: the functions of that input alone, in which the degree is then counted."""


def trace(
    function: Callable[[], Tensor], inputs: Iterable[tuple[Tensor, Form]], basis_of: str | None = None,
    held: tuple[Tensor, Tensor] | None = None,
) -> Trace | None:  # fmt: skip
    """The form of the function's result, or None if it is opaque. No two inputs may share their storage.

    `held` is an input (n, d), and flags (d,) for its columns that count as constants, where they are sliced out of it.
    """
    tracer = _Tracer(basis_of, held)
    for tensor, form in inputs:
        tracer.assign(tensor, form)
    try:
        with _ValueReads(tracer), tracer:
            result = function()
    except Exception:
        # Whatever keeps it from being traced. A fault of its own shows again when it is called for its value.
        return None
    if tracer.opaque or not isinstance(result, Tensor):
        return None
    form = tracer.form_of(result)
    basis = [*tracer.basis, result] if form.reads == {basis_of} else tracer.basis
    return Trace(Form.joined([form, tracer.steered_by]), basis)


class _Tracer(TorchDispatchMode):
    """It sees every primitive operation."""

    def __init__(self, basis_of: str | None, held: tuple[Tensor, Tensor] | None) -> None:
        super().__init__()
        # With the input's strides, so that a view of the input can be taken of its flags too.
        self._held = {_address(held[0]): torch.empty_like(held[0], dtype=torch.bool).copy_(held[1])} if held else {}
        self._basis_reads = frozenset([basis_of]) if basis_of else None
        # Each storage's first tensor is kept, or a later one could get the address of one that was freed.
        self._forms: dict[int, tuple[Tensor, Form]] = {}
        self.basis: list[Tensor] = []
        self.opaque, self.steered_by = False, Form()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Torch would otherwise import its compiler, which takes over a second.
        return False

    def form_of(self, value: object) -> Form:
        known = (self._forms.get(_address(tensor)) for tensor in _tensors(value) if not self._is_held(tensor))
        return Form.joined(entry[1] for entry in known if entry is not None)

    def _is_held(self, view: Tensor) -> bool:
        flags = self._held.get(_address(view)) if self._held else None
        return flags is not None and bool(flags.as_strided(view.shape, view.stride(), view.storage_offset()).all())

    def assign(self, tensor: Tensor, form: Form) -> None:
        """What else shares its storage may have been written before, so that form stays too."""
        whole, earlier = self._forms.get(_address(tensor), (tensor, Form()))
        self._forms[_address(tensor)] = whole, Form.joined([form, earlier])

    def values_were_read(self, form: Form) -> None:
        if form.degree or not _called_by_a_library():
            self.opaque = True
        self.steered_by = Form.joined([self.steered_by, Form(form.reads)])

    def _add_to_the_basis(self, given: list[Tensor], written: list[Tensor]) -> None:
        """Before an operation mixes them with other inputs. A write into a view mixes all that shares its storage."""
        wholes = [self._forms[_address(tensor)][0] for tensor in written if _address(tensor) in self._forms]
        self.basis += [item.clone() for item in (*given, *wholes) if self.form_of(item).reads == self._basis_reads]

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Torch's own look at a tensor's storage must not pass for the function's.
        with torch._C.DisableTorchFunction():
            given, kwargs = list(_tensors([args, kwargs])), kwargs or {}
            name = operation.overloadpacket.__name__.removesuffix("_")
            form = self._form_of_result(name, operation, args, kwargs)
            if name == "_local_scalar_dense" and form.reads:
                self.values_were_read(form)
            if self._basis_reads and form.reads > self._basis_reads:
                in_place = operation.overloadpacket.__name__ != name
                self._add_to_the_basis(given, given[:1] if in_place else list(_tensors(kwargs.get("out"))))
            result = operation(*args, **kwargs)
            of_floats = any(tensor.is_floating_point() for tensor in given)
            for tensor in _tensors(result):
                steps = name in _DISCONTINUOUS or kwargs.get("rounding_mode") is not None
                own = form.general() if steps or (of_floats and not tensor.is_floating_point()) else form
                self.assign(tensor, own._replace(degree=AFFINE) if own.reads == self._basis_reads else own)
        return result

    def _form_of_result(self, name: str, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Form:
        whole, degrees = self.form_of([args, kwargs]), [self.form_of(argument).degree for argument in args]
        if name in _READ_THE_SHAPE_ONLY or (name == "mul" and type(args[1]) in (int, float) and args[1] == 0):
            return Form(ragged=whole.ragged)
        if torch.Tag.dynamic_output_shape in operation.tags:
            by_values = name != "index" or any(index.dtype == torch.bool for index in _tensors(args[1]))
            whole = whole._replace(ragged=whole.ragged or (by_values and bool(whole.reads)))
        if (name in _LINEAR and "reduce" not in kwargs) or operation.is_view:
            # A mask or an index selects, which is a product.
            selectors = [tensor for tensor in _tensors(args) if not tensor.is_floating_point()]
            degree = NONLINEAR if self.form_of(selectors).degree else whole.degree
        elif name in _PRODUCTS:
            degree = sum(degrees)
        elif name in _SUMS_WITH_A_PRODUCT:
            degree = max(degrees[0], sum(degrees[1:]))
        elif name == "div" and not degrees[1]:
            degree = degrees[0]
        else:
            degree = NONLINEAR if whole.degree else CONSTANT
        return whole._replace(degree=min(degree, NONLINEAR))


class _ValueReads(TorchFunctionMode):
    """It sees what Python learns of a tensor, which need not pass through any primitive operation."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, tracer = function(*args, **(kwargs or {})), self._tracer
        name, form = getattr(function, "__name__", ""), tracer.form_of([args, kwargs])
        gives_no_tensor = name in _THROUGH_PYTHON or not any(True for _ in _tensors(result))
        if name in _FROM_LISTS:
            tracer.assign(result, tracer.form_of([args[name == "new_tensor" :], kwargs]))
        elif gives_no_tensor and name != "__setitem__" and (form.ragged or (form.reads and name not in _METADATA)):
            tracer.values_were_read(form)
        return result


def _called_by_a_library() -> bool:
    """This package reads values only to skip idle work, and torch's distributions only to check their arguments."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    caller = next(module for module in modules if module not in (__name__, "torch._tensor", "torch.overrides"))
    return caller.startswith((f"{PACKAGE}.", "torch.distributions."))


def _address(tensor: Tensor) -> int:
    """An empty tensor has no storage, and so goes by its identity."""
    return tensor.untyped_storage().data_ptr() or -id(tensor)


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors(item)
