"""Column titles that nearly name something. Copied as labels, they would leave a default in force in silence."""

import difflib
import re
from collections.abc import Iterable

# "date" is 0.75 like "rate", and "sopt" 0.75 like "spot", which the test for swapped letters catches.
_ALIKE = 0.8
_SHORTEST_ABBREVIATION = 3
HOW_TO_KEEP_A_LABEL = "if it is only a label, start its title with _"


def plain(title: str) -> str:
    """As titles are compared, so that "Knocked in" is knocked_in."""
    return re.sub(r"(?<=[^\s_-])[\s_-]+", "", title.strip()).lower()


def nearly_named(title: str, names: Iterable[str]) -> str | None:
    """The name of which this title, or a word in it, may be a misspelling or an abbreviation."""
    if title.startswith("_"):
        return None
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower()
    words = re.findall(r"[^\W\d_]+", spaced)
    # A dotted name may be given by its last part alone.
    spellings = {plain(part): name for name in names for part in (name, name.rpartition(".")[2])}
    for word in [plain(title), "".join(words), *words]:
        if close := difflib.get_close_matches(word, spellings, 1, _ALIKE):
            return spellings[close[0]]
        for spelling, name in spellings.items():
            abbreviates = len(word) >= _SHORTEST_ABBREVIATION and spelling.startswith(word)
            if abbreviates or (len(word) >= _SHORTEST_ABBREVIATION and sorted(word) == sorted(spelling)):
                return name
    return None
