"""Times as people write and read them."""

import re

from sigmaq.errors import InputError
from sigmaq.limits import MAX_SECONDS
from sigmaq.text.wording import quote

_WHOLE_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_UNITS = {**_WHOLE_UNITS, "ms": 0.001}
_DECIMAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_PARTS = "".join(f"(?:({_DECIMAL}) ?{unit} ?)?" for unit in _UNITS)

NUMBER = re.compile(rf"[-+]?{_DECIMAL}(?:[eE][-+]?[0-9]+)?")
_FULL_CLOCK = re.compile(r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_WITH_UNITS = re.compile(_PARTS)
_CLOCK = re.compile(r"([0-9]{1,9}):([0-9]{2})")
TIME_PATTERN = rf"^(?:{NUMBER.pattern}|{_PARTS}|{_FULL_CLOCK.pattern})$"


def parse_seconds(text: str) -> float:
    """Read `90`, `1.5s`, `250ms`, `5m`, `1h30m`, `2d` or `1:30:00` as seconds."""
    try:
        return read_seconds(text)
    except ValueError as rule:
        raise InputError(f"the time is {quote(text)}, but {rule}") from None


def read_seconds(text: str) -> float:
    """Like `parse_seconds`, but raise a ValueError that states only the broken rule.

    This is for callers that name the field and the value themselves.
    """
    text = text.strip()
    if NUMBER.fullmatch(text):
        seconds = float(text)
    elif text and (parts := _WITH_UNITS.fullmatch(text)):
        amounts = zip(parts.groups(), _UNITS.values(), strict=True)
        seconds = sum(float(amount) * unit for amount, unit in amounts if amount)
    elif clock := _FULL_CLOCK.fullmatch(text):
        seconds = float(clock[1]) * 3_600 + float(clock[2]) * 60 + float(clock[3])
    elif clock := _CLOCK.fullmatch(text):
        first, second = clock.groups()
        raise ValueError(
            f"that could be hours or minutes: write {first}h{second}m or {first}m{second}s"
        )
    else:
        raise ValueError("must be seconds, or a time such as 250ms, 90s, 5m, 1h30m or 2d")
    if not 0 <= seconds <= MAX_SECONDS:
        raise ValueError(f"must be from 0 to {MAX_SECONDS:,.0f} seconds")
    return seconds


def spell_seconds(seconds: float) -> str:
    """Write a time in at most two units, as `parse_seconds` accepts: `250ms`, `4.2s`, `1h30m`."""
    if seconds < 0.9995:
        return f"{max(0.0, seconds) * 1000:.0f}ms"
    if seconds < 9.95:
        return f"{seconds:.1f}s"
    left, parts = round(seconds), list[str]()
    for unit, size in _WHOLE_UNITS.items():
        amount, left = divmod(left, size)
        if amount or parts:
            parts.append(f"{amount}{unit}" if amount else "")
    return "".join(parts[:2])
