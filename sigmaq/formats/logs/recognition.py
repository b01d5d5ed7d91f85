"""Telling which format a file is in, for when it was given to the reader of another."""

import re
from collections.abc import Iterable

from sigmaq.formats.csv_table import find_table
from sigmaq.formats.logs.catalogue import FORMATS
from sigmaq.formats.logs.heads import head_of

_WORKLOAD = re.compile(r"""\bsubjobs["']?\s*:""")


def other_format(lines: Iterable[str], expected: str | None) -> str | None:
    """Advice, if the lines look like something else than `expected`, a log's format or None."""
    head = head_of(lines)
    if expected and FORMATS[expected].recognises(head):
        return None
    if _is_workload("\n".join(head)):
        return expected and "it looks like a workload, which `sigmaq plan` takes as it is"
    for name, form in FORMATS.items():
        if form.recognises(head):
            command = f"`sigmaq convert FILE --from {name}`"
            way_out = f"use --from {name}" if expected else f"make a workload of it with {command}"
            return f"it looks like {form.title}: {way_out}"
    return None


def _is_workload(text: str) -> bool:
    if _WORKLOAD.search(text):
        return True
    table = find_table(text)
    has_work = table and table.columns & {"duration", "command", "call"}
    return bool(table and has_work and table.columns & {"job", "cluster"})
