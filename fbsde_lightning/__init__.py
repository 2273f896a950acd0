"""Deep learning solvers for coupled forward-backward SDEs with jumps, on PyTorch Lightning.

The names exported here are the public API. The modules behind them are private and may move.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from ._released_paths import ReleasedPaths
from ._version import __version__ as __version__

sys.meta_path.append(ReleasedPaths())

if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # Lightning takes seconds to import, which `--version` and `--help` must not wait for.
        if name == "__all__" or name in ("load", "solve", "sweep") or name[:1].isupper():
            api = vars(importlib.import_module(".api", __name__))
            if name == "__all__":
                return sorted(key for key in api if not key.startswith("_"))
            if name in api:
                return api[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
