"""A user's torch class with some of its arguments: a network, an optimizer or a scheduler that a solver completes."""

import functools
import inspect
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..core.errors import InputError, shown
from ..core.parts import UNSTORED, describe
from .building import build, find_class, is_spec

# The solver's arguments that take a recipe, and what it must make.
KINDS: dict[str, type] = {
    "value_network": nn.Module,
    "martingale_network": nn.Module,
    "optimizer": Optimizer,
    "scheduler": LRScheduler,
}


@dataclass
class Recipe:
    role: str
    maker: Any
    arguments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, role: str, given: Any) -> "Recipe":
        """From a class, a functools.partial, a `{class_path, init_args}` mapping, any callable, or a module."""
        kind = KINDS[role]
        if isinstance(given, str):
            given = {"class_path": given}
        if is_spec(given):
            maker, arguments = find_class(given["class_path"], kind), build(given.get("init_args") or {})
            if not isinstance(arguments, dict):
                raise InputError(f"the arguments of {role} must be a mapping of names to values")
            return cls(role, maker, arguments)
        if isinstance(given, functools.partial) and not given.args:
            return cls(role, cls.of(role, given.func).maker, dict(given.keywords))
        if not callable(given) or (inspect.isclass(given) and not issubclass(given, kind)):
            raise InputError(f"{role} must be a subclass of {kind.__name__} or a function, got {shown(given)}")
        return cls(role, given)

    def make(self, *leading: Any, **defaults: Any) -> Any:
        """`defaults` apply where the maker has such an argument and the recipe does not set it."""
        signature = inspect.signature(self.maker)
        arguments = {key: value for key, value in defaults.items() if key in signature.parameters} | self.arguments
        try:
            signature.bind(*leading, **arguments)
        except TypeError as error:
            raise InputError(f"{self.role} {getattr(self.maker, '__name__', '')}: {error}") from None
        return self.maker(*leading, **arguments)

    def described(self) -> dict[str, Any]:
        if not inspect.isclass(self.maker):
            return {UNSTORED: type(self.maker).__name__}
        path = f"{self.maker.__module__}.{self.maker.__qualname__}"
        return {"class_path": path, "init_args": describe(self.arguments)}
