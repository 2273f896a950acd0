"""A command's own options, with one-line errors."""

import argparse
from pathlib import Path
from typing import NoReturn

from ..core.errors import InputError, unknown


class Options(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(add_help=False, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    @property
    def names(self) -> list[str]:
        return [name for action in self._actions for name in action.option_strings]

    def read(
        self, arguments: list[str], *required: str, settings: bool = False
    ) -> tuple[argparse.Namespace, list[str]]:
        """The options, and what is left over, which only a command that takes `settings` may have."""
        options, rest = self.parse_known_args(arguments)
        if rest and not settings:
            raise unknown("option", rest[0].partition("=")[0], self.names)
        for name in required:
            if getattr(options, name) is None:
                raise InputError(f"--{name} is required")
        return options, rest

    def add_list(self, name: str) -> None:
        """Takes 1 2 3, or 1,2,3, or [1, 2, 3]."""
        self.add_argument(name, nargs="+", action="extend")


def items(given: list[str]) -> list[str]:
    return [item for word in given for item in word.strip("[]").replace(",", " ").split()]


def output_folder(given: str) -> Path:
    path = Path(given)
    if any(place.exists() and not place.is_dir() for place in (path, *path.parents)):
        raise argparse.ArgumentTypeError(f"{path} is not a folder")
    return path


def output_file(path: Path, *inputs: Path) -> None:
    if path.resolve() in [given.resolve() for given in inputs] or path.is_dir():
        raise InputError(f"--out {path} is a folder or one of the inputs; name another file")
