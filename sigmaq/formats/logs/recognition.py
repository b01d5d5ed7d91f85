"""Telling which format a file is in, for when it was given to the reader of another."""

import re
from collections.abc import Iterable

from sigmaq.formats.csv_table import find_table
from sigmaq.formats.logs.catalogue import FORMATS
from sigmaq.formats.logs.heads import head_of

_WORKLOAD = re.compile(r"""\bsubjobs["']?\s*:""")


def other_format(lines: Iterable[str], expected: str | None) -> str | None:
    """Return advice if the lines look like a known format other than `expected`, or else None.

    `expected` is the name of a log format, or None if a workload was expected.
    """
    head = head_of(lines)
    if expected and FORMATS[expected].recognises(head):
        return None
    if _is_workload("\n".join(head)):
        return expected and "it looks like a workload, which `sigmaq plan` takes as it is"
    for name, log_format in FORMATS.items():
        if log_format.recognises(head):
            command = f"`sigmaq convert FILE --from {name}`"
            remedy = f"use --from {name}" if expected else f"make a workload of it with {command}"
            return f"it looks like {log_format.title}: {remedy}"
    return None


def _is_workload(text: str) -> bool:
    if _WORKLOAD.search(text):
        return True
    table = find_table(text)
    has_work = table and table.columns & {"duration", "command", "call"}
    return bool(table and has_work and table.columns & {"job", "cluster"})
