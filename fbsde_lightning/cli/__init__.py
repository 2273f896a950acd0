"""The command line. This module imports nothing heavy, so that --help and --version answer at once.

The commands are `fit.py`, `predict.py`, `sensitivities.py`, `report.py`, `sweep.py`, `compare.py` and `shipped.py`, and
their help is `usage.py`. `options.py` reads a command's own options, and `checkpoints.py` those that name a checkpoint.
`settings.py` reads configs and dotted options into a request, with `merging.py` and the types of `values.py`.
`series.py` plans the fits of the commands that compare them, and `book.py` those of a table of cases.
"""

import gc
import importlib
import sys
from collections.abc import Sequence
from types import ModuleType

from .._version import __version__
from ..core.errors import DivergenceError, InputError, unknown
from ..core.launchers import has_joined_as_a_helper
from ..core.notes import each_note_once
from ..core.signals import Interrupted, catching_signals
from .usage import COMMAND_HELP, HELP

_MODULES = {
    "fit": ".fit",
    "validate": ".fit",
    "predict": ".predict",
    "sensitivities": ".sensitivities",
    "report": ".report",
    "sweep": ".sweep",
    "compare": ".compare",
    "price-of-anarchy": "..smart_grid.commands.price_of_anarchy",
    "households": "..smart_grid.commands.households",
    "configs": ".shipped",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Exit codes: 0 done, 1 failed, 2 a mistake in the input, and 128 + n stopped by the signal n."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        if command in ("-h", "--help", "help", "--version"):
            print(f"fbsde-lightning {__version__}" if command == "--version" else HELP)
            return 0
        if command not in _MODULES:
            raise unknown("command", command, _MODULES)
        if "-h" in rest or "--help" in rest:
            print(COMMAND_HELP[command])
            return 0
        with catching_signals(), each_note_once():
            return int(getattr(_import(_MODULES[command]), command.replace("-", "_"))(rest))
    except (InputError, DivergenceError) as error:
        return _failed(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except Interrupted as stop:
        return _failed(stop.message, 128 + stop.number)
    except OSError as error:
        if not _raised_by_our_file_handling(error):
            raise
        print(f"error: {error.filename or 'cannot write'}: {error.strerror}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _failed(message: str, code: int) -> int:
    if has_joined_as_a_helper():
        return 0
    print(message, file=sys.stderr)
    return code


def _import(name: str) -> ModuleType:
    """Keep the garbage collector off the objects that torch and Lightning define: it costs two seconds a command."""
    if "torch" in sys.modules:
        return importlib.import_module(name, __name__)
    gc.disable()
    try:
        return importlib.import_module(name, __name__)
    finally:
        gc.freeze()
        gc.enable()


def _raised_by_our_file_handling(error: OSError) -> bool:
    """A full disk needs no traceback. A file that the user's own class fails to open does."""
    trace, modules = error.__traceback__, []
    while trace is not None:
        modules.append(trace.tb_frame.f_globals.get("__name__", ""))
        trace = trace.tb_next
    return any(name.startswith(("fbsde_lightning.files", "tensorboard")) for name in modules)
