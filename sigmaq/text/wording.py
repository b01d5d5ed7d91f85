"""Helpers that word parts of error messages: quoted values, lists, suggestions and counts."""

import json
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice

_LONGEST_QUOTE = 60
_LONGEST_LISTING = 12


def quote(value: object) -> str:
    """Show a value in a message: short, on one line, and safe to encode.

    Text and numbers appear as a file would spell them. Lists and objects are only described.
    """
    if isinstance(value, str):
        shown = value if len(value) <= _LONGEST_QUOTE else value[:_LONGEST_QUOTE] + "..."
        spelt = (char if char.isprintable() else ascii(char)[1:-1] for char in shown)
        return '"' + "".join(spelt) + '"'
    if isinstance(value, int) and value.bit_length() > 128:
        return "a number of over 38 digits"
    if value is None or isinstance(value, int | float):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        return "a list" if value else "empty"
    if isinstance(value, dict):
        return "an object" if value else "an empty object"
    return f"a Python {type(value).__name__}"


def listing(names: Iterable[str]) -> str:
    """Quote names and join them with commas. A long list is cut short with `...`."""
    shown = [quote(name) for name in islice(names, _LONGEST_LISTING + 1)]
    return ", ".join(shown[:_LONGEST_LISTING] + ["..."] * (len(shown) > _LONGEST_LISTING))


def suggest(word: str, known: Collection[str]) -> str:
    """A phrase that suggests the known word nearest to `word` or, if none is near, lists them."""
    by_folded = {name.casefold(): name for name in known}
    if near := get_close_matches(word[:300].strip().casefold(), by_folded, n=1, cutoff=0.6):
        return f"did you mean {quote(by_folded[near[0]])}?"
    return f"expected one of {listing(known)}"


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as `1 job` or `1,200 jobs`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
