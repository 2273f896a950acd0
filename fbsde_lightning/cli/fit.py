"""`fit` and `validate`."""

from ..core.signals import Interrupted
from ..files.config import dump_config
from ..reports.tables import summary
from ..runs import run, validation
from ..runs.preparation import prepare
from ..storage.building import import_module
from ..training.trainer import quiet
from .checkpoints import how_to_resume, shell_line
from .options import Options
from .settings import Settings, read_layers


def _read(arguments: list[str]) -> tuple[Settings, bool]:
    """The settings, and whether only the config is to be printed."""
    parser = Options()
    parser.add_argument("--allow_import", action="append", default=[])
    parser.add_argument("--print_config", action="store_true")
    options, rest = parser.read(arguments, settings=True)
    for module in options.allow_import:
        # Now too, since a Trainer option may name one of its classes.
        import_module(module)
    settings = Settings(trusted_modules=options.allow_import)
    return settings.apply(read_layers(rest, parser.names)), options.print_config


def fit(arguments: list[str]) -> int:
    settings, only_prints = _read(arguments)
    if only_prints:
        with quiet():
            print(dump_config(prepare(settings).config), end="")
        return 0
    try:
        run.fit(settings, _print_fit)
    except Interrupted as stop:
        if stop.checkpoint is not None:
            stop.message = f"Stopped and saved at step {stop.step}. {how_to_resume(stop.checkpoint)}"
        raise
    return 0


def _print_fit(outcome: run.Outcome) -> None:
    assert outcome.result is not None
    result = outcome.result
    lines = [("Time", f"{result['seconds']:.1f} s for {result['steps']} steps on {result['device']}")]
    if outcome.folder is not None:
        board = shell_line(["tensorboard", "--logdir", str(outcome.folder)])
        lines += [("Run folder", str(outcome.folder)), ("TensorBoard", board)]
    _print_summary(outcome, lines)


def validate(arguments: list[str]) -> int:
    validation.validate(_read(arguments)[0], _print_validation)
    return 0


def _print_validation(outcome: run.Outcome) -> None:
    assert outcome.result is not None
    _print_summary(outcome, [("Steps", str(outcome.result["steps"]))])


def _print_summary(outcome: run.Outcome, lines: list[tuple[str, str]]) -> None:
    assert outcome.result is not None and outcome.solver is not None
    print(summary(outcome.result, outcome.solver.problem.declarations.report, *lines), flush=True)
