"""Amounts of memory as people write and read them. The unit is the MiB."""

import re

from sigmaq.errors import InputError
from sigmaq.limits import MAX_MEMORY
from sigmaq.text.wording import quote

_UNITS = {"T": 2**20, "G": 2**10, "M": 1, "K": 2**-10}
MEMORY_PATTERN = r"^ *([0-9]+(?:\.[0-9]*)?|\.[0-9]+) ?(?:([TGMKtgmk])(?:[iI]?[bB]|[iI])?)? *$"
MEMORY_RULE = "must be MiB, or a size such as 512M or 8G"


def parse_memory(text: str) -> int:
    """Read `512`, `512M`, `1.5G`, `8GB` or `2Ti` as MiB. Every unit is a power of 1,024."""
    try:
        return read_memory(text)
    except ValueError as rule:
        raise InputError(f"the memory is {quote(text)}, but {rule}") from None


def read_memory(amount: str | float) -> int:
    """Like `parse_memory`, but raise a ValueError that states only the broken rule.

    This is for callers that name the field and the value themselves.
    """
    if isinstance(amount, str):
        if not (parts := re.fullmatch(MEMORY_PATTERN, amount)):
            raise ValueError(MEMORY_RULE)
        amount = float(parts[1]) * _UNITS[(parts[2] or "M").upper()]
    if not 1 <= amount <= MAX_MEMORY:
        raise ValueError(f"must be from 1M to {spell_memory(MAX_MEMORY)}; a bare number is MiB")
    return round(amount)


def spell_memory(mebibytes: float) -> str:
    """Write MiB in a form that `parse_memory` accepts, such as `512M`, `1.5G` or `64G`."""
    unit = next((unit for unit in "TG" if mebibytes >= _UNITS[unit]), "M")
    return f"{round(mebibytes / _UNITS[unit], 0 if unit == 'M' else 2):g}{unit}"


def spell_beside(mebibytes: int, other: float) -> str:
    """Write an amount that a message compares with `other`.

    If rounding would make two different amounts look equal, the amount is written exactly, in MiB.
    """
    spelt = spell_memory(mebibytes)
    return f"{mebibytes}M" if mebibytes != other and spelt == spell_memory(other) else spelt
