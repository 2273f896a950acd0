"""Bytes to text, and atomic writes."""

import codecs
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# In the Western code page, a letter with an accent has plain letters beside it.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2}(?![A-Za-z\x80-\xff])")


def is_url(location: object) -> bool:
    return re.match(r"[a-z][a-z0-9+.-]+:/", str(location), re.IGNORECASE) is not None


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")


def read_text(path: Path, limit: int, keep_bytes: bool = False) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with \\n for each line end.

    With `keep_bytes`, text in an unknown code page is not guessed at. `write_text` gives its bytes back as they were.
    """
    require_file(path)
    if path.stat().st_size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    try:
        text = _decode(path.read_bytes(), keep_bytes)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: the text is damaged; save it again as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save a spreadsheet as .xlsx or CSV")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def _decode(raw: bytes, keep_bytes: bool) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    for zeros, encoding in ((raw[1::2], "utf-16-le"), (raw[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if keep_bytes and _NOT_WESTERN.search(raw):
            return raw.decode("ascii", errors="surrogateescape")
        # Numbers and keys are ASCII in every code page, so a wrong guess can only garble a label.
        return raw.decode("cp1252", errors="replace")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, then rename. A kill or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if partial.is_file():
            partial.unlink()


def _rename(source: Path, target: Path) -> None:
    """On Windows, a virus scanner or a reader that has the target open blocks the rename for a moment."""
    for wait in (0.05, 0.2, 0.5, 1, 2):
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(wait)
    source.replace(target)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))
