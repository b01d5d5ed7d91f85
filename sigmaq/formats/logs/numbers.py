"""Reading the numbers in a log's fields. A bad one raises a ValueError that names its field."""

import math
import re
from collections.abc import Iterable

from sigmaq.text.seconds import NUMBER
from sigmaq.text.wording import quote

_GROUPED = re.compile(r"[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*")


def number(text: str, field: str, least: float = 0, most: float = math.inf) -> float:
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{field} is {quote(text)}, but must be a number")
    if not least <= value <= most:
        bound = f"at least {least:,.0f}" if value < least else f"at most {most:,.0f}"
        raise ValueError(f"{field} is {quote(text)}, but must be {bound}")
    return value


def whole(text: str, field: str, least: float = 0, most: float = math.inf) -> int:
    value = number(text, field, least, most)
    if not value.is_integer():
        raise ValueError(f"{field} is {quote(text)}, but must be a whole number")
    return int(value)


def ungrouped(text: str, field: str) -> str:
    """A whole number without the marks that a spreadsheet puts between thousands."""
    if not (found := _GROUPED.fullmatch(text)):
        return text
    if found[1] in ".," and text.partition(found[1])[2] == "000":
        raise ValueError(f"{field} is {quote(text)}, whose mark could be for thousands or decimals")
    return text.replace(found[1], "")


def are_numbers(cells: Iterable[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells))
