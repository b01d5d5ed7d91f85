"""Finding the cells of an .xlsx that hold an error, or a formula that was never calculated.

calamine, the library that parses workbooks, reports such cells as empty or as 0, so this module
reads the sheet's XML itself.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

_SUSPECT = re.compile(rb"""<(?:\w+:)?f[ >/]|\bt=["']e["']""")
_CELL = re.compile(rb"<(?:\w+:)?c\s([^<>]*)(?<!/)>(.*?)(?:</(?:\w+:)?c>|\Z)", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,7})["']""")
_TYPE = re.compile(rb"""\bt=["'](\w+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^<>]*)?>([^<]*)")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_UNCALCULATED = "a formula that was never calculated"


class Flaw(NamedTuple):
    row: int  # from 0
    column: int
    problem: str


def flaws(archive: ZipFile, sheet: str) -> Iterator[Flaw]:
    """Yield the sheet's cells that have no usable value, or nothing if the file is not an .xlsx."""
    if not (part := _part(archive, sheet)) or not _SUSPECT.search(xml := archive.read(part)):
        return
    # Libraries that cannot calculate store 0, and ask the spreadsheet to calculate on opening.
    placeholders = _NEVER_CALCULATED.search(archive.read("xl/workbook.xml")) is not None
    for cell in _CELL.finditer(xml):
        attributes, content = cell.groups()
        problem = _problem(attributes, content, placeholders)
        if problem and (place := _PLACE.search(attributes)):
            letters, row = place.groups()
            yield Flaw(row=int(row) - 1, column=_column(letters), problem=problem)


def _problem(attributes: bytes, content: bytes, placeholders: bool) -> str | None:
    """Describe why a cell has no usable value, or return None if it has one.

    `placeholders` says that a formula's stored 0 may never have been calculated.
    """
    kind = found[1] if (found := _TYPE.search(attributes)) else b"n"
    if kind != b"e" and not _FORMULA.search(content):
        return None
    value = found[1] if (found := _VALUE.search(content)) else b""
    if kind == b"e":
        return f"the error {html.unescape(value[:20].decode(errors='replace'))}"
    # A formula that returns text may rightly have an empty value.
    is_missing = not value and kind not in (b"str", b"inlineStr")
    return _UNCALCULATED if is_missing or (placeholders and value == b"0") else None


def _column(letters: bytes) -> int:
    """The index, from 0, of a column with letters such as `AB`."""
    number = 0
    for letter in letters:
        number = number * 26 + letter - ord("A") + 1
    return number - 1


def _part(archive: ZipFile, sheet: str) -> str | None:
    """The name of the sheet's XML file in the archive, or None if the workbook is not an .xlsx."""
    try:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    except KeyError:
        return None
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for element in sheets:
        for key, link in element.items():
            if element.get("name") == sheet and key.endswith("}id"):
                target = targets.get(link, "")
                part = target[1:] if target.startswith("/") else f"xl/{target}"
                return part if part in archive.namelist() else None
    return None
