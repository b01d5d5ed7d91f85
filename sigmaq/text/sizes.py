"""Amounts of storage, in bytes. People write them as they write memory."""

import re

from sigmaq.text.memory import MEMORY_PATTERN

_UNITS = {"T": 2**40, "G": 2**30, "M": 2**20, "K": 2**10}
_MOST_DIGITS = 30  # More could overflow a float.


def read_size(text: str) -> int | None:
    """Read `500K`, `1.5G` or `8GB`; a bare number is MiB. Returns None for anything else."""
    if not (parts := re.fullmatch(MEMORY_PATTERN, text)) or len(parts[1]) > _MOST_DIGITS:
        return None
    return round(float(parts[1]) * _UNITS[(parts[2] or "M").upper()])


def spell_size(size: int) -> str:
    """Write bytes in a form that `read_size` accepts, such as `0.2K`, `512M` or `1.5G`."""
    unit = next((unit for unit, amount in _UNITS.items() if size >= amount), "K")
    return f"{round(size / _UNITS[unit], 2):g}{unit}"
