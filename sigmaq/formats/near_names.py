"""Finding names that differ as text, but that a person would take for the same name."""

from collections.abc import Iterable
from unicodedata import category, normalize

_SEPARATORS = str.maketrans("_-\u2010\u2013", "    ")


def near_matches(names: Iterable[str]) -> list[tuple[str, str]]:
    """Each name that nearly matches an earlier one, as the pair (earlier, later).

    Such names differ only in case, spacing, separators or invisible characters.
    """
    first_spellings: dict[str, str] = {}
    pairs = ((first_spellings.setdefault(_folded(name), name), name) for name in names)
    return [(earlier, later) for earlier, later in pairs if earlier != later]


def _folded(name: str) -> str:
    if not name.isascii():
        name = "".join(char for char in normalize("NFKC", name) if category(char) != "Cf")
    return " ".join(name.casefold().split()).translate(_SEPARATORS)
