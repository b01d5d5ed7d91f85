"""Amounts as people read them."""

_UNITS = (("d", 86_400), ("h", 3_600), ("m", 60), ("s", 1))


def spell_seconds(seconds: float) -> str:
    """The two largest units, in a form that reads back as a time: `250ms`, `4.2s`, `1h30m`."""
    if seconds < 0.9995:
        return f"{max(0.0, seconds) * 1000:.0f}ms"
    if seconds < 9.95:
        return f"{seconds:.1f}s"
    left, parts = round(seconds), list[str]()
    for unit, size in _UNITS:
        amount, left = divmod(left, size)
        if amount or parts:
            parts.append(f"{amount}{unit}" if amount else "")
    return "".join(parts[:2])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
