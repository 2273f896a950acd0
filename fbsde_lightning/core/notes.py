"""Remarks on what the user gave. A command that builds one problem many times says each of them once."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

_VARIABLE = "FBSDE_LIGHTNING_SAID"
_said: list[str] | None = None


def note(text: str, kind: str = "note") -> None:
    logger = logging.getLogger(__name__)
    if logger.isEnabledFor(logging.WARNING) and is_new(text):
        logger.warning("%s: %s.", kind, text)


def is_new(text: str) -> bool:
    """Whether it is still to be said. From now on, it counts as said."""
    if _said is None:
        return True
    if text in _said:
        return False
    _said.append(text)
    return True


@contextmanager
def each_note_once() -> Iterator[None]:
    global _said
    before, _said = _said, json.loads(os.environ.get(_VARIABLE, "[]"))
    try:
        yield
    finally:
        _said = before


def what_was_said() -> dict[str, str]:
    """For the environment of a process that is to leave those notes out."""
    return {_VARIABLE: json.dumps(_said or [])}
