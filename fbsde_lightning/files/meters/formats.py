"""Exports that are no single table, and are named so that the user knows what to do."""

import re
from pathlib import Path

from ...core.errors import InputError

_FIRST_BYTES = 4096
_KNOWN = (
    (r"^\s*100\W+NEM1[23]", "an Australian NEM12 or NEM13 file"),
    (r"naesb\.org|<(\w+:)?Interval(Block|Reading)", "a Green Button XML file"),
    (r"^\s*<[?a-zA-Z!]", "an XML or HTML file"),
    (r'^\s*[\[{]\s*["{\[]', "a JSON file"),
)


def refuse_other_formats(path: Path) -> None:
    if not path.is_file():
        return
    with path.open("rb") as file:
        # This is good enough for ASCII in any encoding.
        start = file.read(_FIRST_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    for pattern, kind in _KNOWN:
        if re.search(pattern, start):
            raise InputError(
                f"{path}: this is {kind}, which is not read; export a table with a time and a reading in each row"
            )
