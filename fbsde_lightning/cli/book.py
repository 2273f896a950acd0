"""The columns of a table of cases as arguments of the problem, and each row as a job."""

import enum
import inspect
import os
import re
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any

from torch import Tensor

from ..core.errors import InputError, shown, unknown
from ..core.kinds import alternatives
from ..core.parts import Part, class_path, describe
from ..equation.problem import Problem
from ..files.book import cell_value, read_book
from ..files.table import Row, is_number
from ..files.titles import HOW_TO_KEEP_A_LABEL, nearly_named, plain
from ..storage.building import find_class, is_spec, parameters, shipped
from ..sweeps.cases import plan
from ..sweeps.job import Derivatives, Job
from .settings import Settings
from .values import members

# The column that names a row's class.
_CLASS = "problem"
_OF_THE_WHOLE_BOOK = ("tolerance", "seed", "solver", "max_time", "max_steps", "batch_size")
# What desks and textbooks call some arguments.
_OTHER_NAMES = {"sigma": "volatility", "k": "payoff.strike", "s": "spot", "s0": "spot", "r": "rate", "q": "dividend"}
_OTHER_NAMES |= dict.fromkeys(("expiry", "expiration", "tenor", "t", "ttm"), "maturity")
# As in an option of the command, or in a config.
_PREFIX = re.compile(r"^(--)?(model\.)?(init_args\.)?(problem\.)?|init_args\.|\.class_path$", re.IGNORECASE)
_PLAIN = (
    str, int, float, bool, type(None), Path, os.PathLike, list, tuple, dict, Sequence, Mapping, Tensor, Ellipsis,
    Any, typing.Literal, typing.Union, UnionType, inspect.Parameter.empty,
)  # fmt: skip


def _shipped(kind: Any) -> list[type]:
    bases = tuple(item for item in alternatives(kind) if inspect.isclass(item) and issubclass(item, Part))
    return [cls for cls in shipped().values() if issubclass(cls, bases)]


def _is_harmless(value: object, annotation: Any) -> bool:
    """Whether no reading of it is an import. Text would be one where a class or a function is wanted."""
    if isinstance(value, dict):
        return all(isinstance(key, int | float) and _is_harmless(item, annotation) for key, item in value.items())
    if isinstance(value, list):
        return all(_is_harmless(item, annotation) for item in value)
    kinds = [typing.get_origin(kind) or kind for kind in members(annotation)]
    is_plain = all(kind in _PLAIN or isinstance(kind, str | int | enum.EnumType) for kind in kinds)
    return not isinstance(value, str) or is_plain or (bool(_shipped(annotation)) and value.isidentifier())


def _dotted_parameters(cls: type, given: dict[str, Any]) -> dict[str, inspect.Parameter]:
    """With those of its parts: of the one that is given, and of any shipped one that a row may name."""
    found = dict(parameters(cls))
    for name, parameter in parameters(cls).items():
        spec = given.get(name, describe(parameter.default))
        kinds = [(find_class(spec["class_path"]), spec["init_args"])] if is_spec(spec) else []
        for part, inner in [*((part, {}) for part in _shipped(parameter.annotation)), *kinds]:
            found |= {f"{name}.{key}": item for key, item in _dotted_parameters(part, inner).items()}
    return found


class Book:
    """It reads the file as `table`, and refuses a column that may be a misspelt argument."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._settings = settings
        if (spec := settings.model_spec()["init_args"].get("problem")) is None:
            raise InputError("no problem is given; try --config FILE, or --model.problem Merton")
        own = find_class(spec["class_path"])
        self._classes = {cls.__name__: cls for cls in (*_shipped(Problem), own)}
        self._parameters = _dotted_parameters(own, spec["init_args"])
        self.table = read_book(path, lambda title: bool(self._argument(title) or self._meant(title)))
        assert self.table.header is not None
        self._header = self.table.header
        for column in (column for column, title in enumerate(self._header) if self._argument(title) == _CLASS):
            for name in {row.cells[column] for row in self.table.rows} & self._classes.keys():
                self._parameters = _dotted_parameters(self._classes[name], {}) | self._parameters
        self._arguments = self._argument_columns()
        # A label such as 1,5 says nothing of the decimal mark.
        unlabelled = [[row.cells[column] for column in self._arguments] for row in self.table.rows]
        self._numbers = self.table.with_rows([Row(0, cells) for cells in unlabelled])

    def _argument(self, title: str) -> str | None:
        written = _PREFIX.sub("", title)
        if written in self._parameters:
            return written
        return next((name for name in (*self._parameters, _CLASS) if plain(name) == plain(written)), None)

    def _meant(self, title: str) -> str | None:
        other = _OTHER_NAMES.get(plain(title))
        return other if other in self._parameters else nearly_named(_PREFIX.sub("", title), self._parameters)

    def _meant_by_its_cells(self, column: int) -> str | None:
        """The argument of which they all name a class, as Put and Call do."""
        cells = {row.cells[column].lower() for row in self.table.rows} - {""}
        for name, parameter in self._parameters.items():
            is_free = name not in map(self._argument, self._header) and not self._header[column].startswith("_")
            if is_free and cells and cells <= {cls.__name__.lower() for cls in _shipped(parameter.annotation)}:
                return name
        return None

    def _argument_columns(self) -> dict[int, str]:
        """A class comes before its arguments."""
        found: dict[int, str] = {}
        for column, title in enumerate(self._header):
            place = f"{self.table.path}, column {shown(title)}"
            if (name := self._argument(title)) is not None:
                if name in found.values():
                    raise InputError(f"{place}: {name} has a column already")
                found[column] = name
            elif plain(title) in map(plain, _OF_THE_WHOLE_BOOK):
                raise InputError(f"{place}: this is a setting of the whole sweep; {HOW_TO_KEEP_A_LABEL}")
            elif (meant := self._meant(title) or self._meant_by_its_cells(column)) is not None:
                raise InputError(
                    f"{place}: it is no argument; did you mean '{meant}'? {HOW_TO_KEEP_A_LABEL.capitalize()}"
                )
            elif not title and any(is_number(row.cells[column]) for row in self.table.rows) and column > 0:
                raise InputError(f"{self.table.path}: column {column + 1} holds numbers, but has no title")
        return dict(sorted(found.items(), key=lambda item: (item[1] != _CLASS, item[1].count("."))))

    def how_it_was_read(self) -> str:
        copied = [shown(title) for column, title in enumerate(self._header) if column not in self._arguments]
        labels = f" These columns are only copied: {', '.join(copied)}." if copied else ""
        return f"{len(self.table.rows)} cases, which set {', '.join(self._arguments.values())}.{labels}"

    def job(self, row: Row, derivatives: Derivatives, runs: Path) -> Job:
        settings, given = self._settings, [column for column in self._arguments if row.cells[column]]
        if not given:
            raise self.table.error(row, "this row sets no argument; take it out, or fill in one of its cells")
        for column in given:
            try:
                settings = settings.with_model({"problem": self._setting(row, column)}, self.table.path.parent)
                settings.model_spec()
            except InputError as error:
                raise self._error(row, [column], error) from None
        try:
            return plan(settings, f"line {row.line}", derivatives, runs)
        except InputError as error:
            last_names = {column: self._arguments[column].rpartition(".")[2] for column in given}
            named = [column for column, name in last_names.items() if re.search(rf"\b{name}\b", str(error))]
            raise self._error(row, named or given, error) from None

    def _setting(self, row: Row, column: int) -> dict[str, object]:
        """A cell may name a shipped class or the config's own. It never causes an import."""
        name, cell = self._arguments[column], row.cells[column]
        if name == _CLASS:
            if cell not in self._classes:
                raise unknown("problem", cell, self._classes)
            return {"class_path": class_path(self._classes[cell])}
        annotation = self._parameters[name].annotation
        is_flag = bool in alternatives(annotation) or isinstance(self._parameters[name].default, bool)
        value, kinds = cell_value(self._numbers, row, column, is_flag), alternatives(annotation)
        if not _is_harmless(value, annotation):
            raise InputError(f"{shown(cell)} may name a module; a table may name shipped classes only")
        if classes := [cls for cls in _shipped(annotation) if cls.__name__.lower() == cell.lower()]:
            return {name: classes[0].__name__}
        # pandas writes a whole number so, in a column with gaps.
        is_whole = isinstance(value, float) and value.is_integer() and int in kinds and float not in kinds
        return {name: round(value) if isinstance(value, float) and is_whole else value}

    def _error(self, row: Row, columns: list[int], error: InputError) -> InputError:
        line, titles = (
            f"{self.table.path}, line {row.line}",
            ", ".join(shown(self._header[column]) for column in columns),
        )
        reason = str(error).removeprefix(f"{line}: ").replace("model.problem.", "")
        return InputError(f"{line}, column{'s' * (len(columns) > 1)} {titles}: {reason}")
