"""Modules in which an earlier release defined a class that a config can name.

A stock LightningCLI writes a class's full module path into the configs that it saves, so those paths still import.
"""

import importlib
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]
_MOVED = ("data", "problem", "problems.smart_grid", "problems.smart_grid.model", "simulation.data")


class ReleasedPaths(MetaPathFinder, Loader):
    """Each such module holds the public names."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == _PACKAGE and inner in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        public = vars(importlib.import_module(f"{_PACKAGE}.api"))
        vars(module).update({name: item for name, item in public.items() if not name.startswith("_")})
