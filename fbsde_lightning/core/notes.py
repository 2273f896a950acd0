"""Remarks on what the user gave. A command that builds one problem many times says each of them once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_said: set[str] | None = None
_kept: list[tuple[str, str]] | None = None


def note(text: str, kind: str = "note") -> None:
    logger = logging.getLogger(__name__)
    if logger.isEnabledFor(logging.WARNING) and _kept is not None:
        _kept.append((text, kind))
    elif logger.isEnabledFor(logging.WARNING) and is_new(text):
        logger.warning("%s: %s.", kind, text)


def is_new(text: str) -> bool:
    """Whether it is still to be said. From now on, it counts as said."""
    if _kept is not None or text in (_said or ()):
        return False
    if _said is not None:
        _said.add(text)
    return True


@contextmanager
def each_note_once() -> Iterator[None]:
    global _said
    before, _said = _said, set() if _said is None else _said
    try:
        yield
    finally:
        _said = before


@contextmanager
def keeping_notes() -> Iterator[list[tuple[str, str]]]:
    """They are not said but listed, as the arguments of `note`. So a worker can leave them to its parent."""
    global _kept
    before, _kept = _kept, []
    try:
        yield _kept
    finally:
        _kept = before
