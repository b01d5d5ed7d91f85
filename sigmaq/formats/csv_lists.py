"""Lists as people write them in one cell: of parents, inputs, files and clusters.

A job's name may itself hold a separator or be a number, so a cell is interpreted with the help of
the names of the file's jobs. A cell that is ambiguous or malformed raises ValueError.
"""

import json
import re
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from unicodedata import normalize

from sigmaq.formats.delimited import PADDING
from sigmaq.text.wording import listing, quote

# A parent is the name of a job in this file, or the id of a job that was submitted earlier.
Parent = str | int
_T = TypeVar("_T")

_PIECE = re.compile(r"[^;,|\n]+")
_SEPARATOR = re.compile(r"[;,|]")
_NOTHING = ("-", "–", "—", "none")
_QUOTES = ('""', "''", "“”", "‘’")
_WHOLE = re.compile(r"([0-9]{1,19})(\.0+)?")
_WITH_DECIMAL_COMMA = re.compile(r"([0-9]+),(0+)")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+")


class _Input(NamedTuple):
    name: str
    parent: Parent


def read_texts(cell: str) -> list[str]:
    """Read a cell as a JSON list, or else as entries between separators."""
    if (listed := _json(cell, list)) is not None:
        return [_text(item) for item in listed]
    if cell.lower() in _NOTHING:
        return []
    return [_unquoted(cell[piece]) for piece in _pieces(cell)]


class Parents:
    """Reads references to a file's jobs. An unknown name is left for the model to refuse."""

    def __init__(self, names: Collection[str], row_ids: Callable[[], Collection[str]]) -> None:
        """`names` are the file's jobs. `row_ids` returns the values in its ignored id columns."""
        self._names = names
        self._row_ids = row_ids

    def listed(self, cell: str) -> list[Parent]:
        """Read a cell of the column `after` or `after_any`."""
        cell = normalize("NFC", str(cell))
        if cell in self._names:
            return [cell]
        if cell.lower() in _NOTHING:
            return []
        if (items := _json(cell, list)) is not None:
            return [self._json_entry(item) for item in items]
        if (number := _WITH_DECIMAL_COMMA.fullmatch(cell)) and number[2] not in self._names:
            cell = number[1]
        parents, unread = self._split(cell, self._known)
        if unread is not None:
            return [self._unknown(unread)]
        if _THOUSANDS.fullmatch(cell) and (joined := cell.replace(",", "")):
            has_ids = any(isinstance(parent, int) for parent in parents)
            if has_ids or joined in self._names:
                apart = cell.replace(",", ", ")
                raise ValueError(f"its comma could mark thousands: write {joined}, or else {apart}")
        return [self._unambiguous(parent) for parent in parents]

    def inputs(self, cell: str) -> dict[str, Parent]:
        """Read a cell of the column `inputs`, which holds NAME=JOB entries or a JSON object."""
        cell = normalize("NFC", str(cell))
        if cell.lower() in _NOTHING:
            return {}
        inputs: dict[str, Parent] = {}
        for name, parent in self._pairs(cell):
            if inputs.setdefault(name, self._unambiguous(parent)) != parent:
                raise ValueError(f"it gives {quote(name)} twice: rename one")
        return inputs

    def _pairs(self, cell: str) -> list[_Input]:
        if (members := _json(cell, tuple)) is not None:
            return [_Input(name, self._json_entry(parent)) for name, parent in members]
        if (items := _json(cell, list)) is not None:
            return [self._any_input(_text(item)) for item in items]
        whole = self._known_input(cell)
        pairs, unread = ([whole], None) if whole else self._split(cell, self._known_input)
        return pairs if unread is None else [self._any_input(unread)]

    def _known_input(self, text: str) -> _Input | None:
        """Read NAME=JOB, or return None unless JOB is a known name or an id."""
        name, _, job = _unquoted(text).partition("=")
        parent = self._known(job.strip(PADDING)) if _PIECE.fullmatch(name) else None
        return None if parent is None else _Input(name.strip(PADDING), parent)

    def _any_input(self, text: str) -> _Input:
        """Read NAME=JOB, even if JOB is unknown."""
        name, _, job = (part.strip(PADDING) for part in _unquoted(text).partition("="))
        if not job:
            raise ValueError(f"{quote(text)} is not NAME=JOB, such as counts=count")
        return self._known_input(text) or _Input(name, self._unknown(job))

    def _split(self, cell: str, read: Callable[[str], _T | None]) -> tuple[list[_T], str | None]:
        """Cut a cell into entries that `read` accepts. An entry may span several separators.

        Returns the entries and None or, if there is no such cut, no entries and the first piece
        that could not be read. Raises ValueError if the cell can be cut in more than one way.
        """
        pieces = _pieces(cell)
        # `endings[n]` lists the entries that can end after n pieces, each with its first piece.
        endings: dict[int, list[tuple[int, _T]]] = {0: []}
        for start, first in enumerate(pieces):
            if start in endings:
                for end, last in enumerate(pieces[start : start + self._most_pieces], start + 1):
                    if (entry := read(cell[first.start : last.stop])) is not None:
                        endings.setdefault(end, []).append((start, entry))
        if (end := max(endings)) < len(pieces):
            return [], cell[pieces[end]]
        entries = []
        while end:
            (start, entry), *others = endings[end]
            if others:
                joined = cell[pieces[start].start : pieces[end - 1].stop]
                raise ValueError(
                    f"{quote(joined)} could be one job or several: write the cell as JSON, "
                    "with each name in double quotes"
                )
            entries.append(entry)
            end = start
        return entries[::-1], None

    def _known(self, text: str) -> Parent | None:
        """The job name or the id that `text` stands for, or None if it is neither."""
        for name in (text, _unquoted(text)):
            if name in self._names:
                return name
        if not (number := _WHOLE.fullmatch(_unquoted(text))):
            return None
        spelt = self._by_number.get(int(number[1]), [])
        return next((name for name in spelt if name.split(".")[0] == number[1]), int(number[1]))

    def _json_entry(self, item: object) -> Parent:
        """Read one entry of a JSON cell. A number may be an id, but a string is always a name."""
        name = normalize("NFC", _text(item))
        known = self._known(name) if isinstance(item, _Number) else None
        return name if known is None else self._unambiguous(known)

    def _unambiguous(self, parent: Parent) -> Parent:
        """Return `parent`, unless it is an id that could also mean a job of this file."""
        if isinstance(parent, str):
            return parent
        if alike := self._by_number.get(parent):
            raise ValueError(
                f"{parent} could be an earlier job's id or the job {listing(alike)}: "
                "write that name in full, in a cell formatted as text"
            )
        if parent in self._row_numbers:
            raise ValueError(
                f"{parent} could be an earlier job's id or an id in this file: write the job's "
                "name, or start the name of the column of ids with #"
            )
        return parent

    def _unknown(self, text: str) -> str:
        """Return an unknown name, unless it is really several known jobs separated by spaces."""
        words = text.split()
        if len(words) > 1 and all(self._known(word) is not None for word in words):
            raise ValueError(f"no job is named {quote(text)}: separate jobs with ; or a comma")
        return _unquoted(text)

    @cached_property
    def _most_pieces(self) -> int:
        """The most pieces that separators cut any job's name into."""
        return 1 + max(len(_SEPARATOR.findall(name)) for name in self._names)

    @cached_property
    def _by_number(self) -> dict[int, list[str]]:
        return _by_number(self._names)

    @cached_property
    def _row_numbers(self) -> Collection[int]:
        return _by_number(self._row_ids())


def _by_number(names: Collection[str]) -> dict[int, list[str]]:
    """Group the names that spell whole numbers by their value, so `7` and `007` go together."""
    found: dict[int, list[str]] = {}
    for number in filter(None, map(_WHOLE.fullmatch, names)):
        found.setdefault(int(number[1]), []).append(number[0])
    return found


def _pieces(cell: str) -> list[slice]:
    """The positions of the text between separators. Brackets around the whole cell are left out."""
    inside = cell[0] + cell[-1] == "[]" and "]" not in cell[:-1]
    pieces = []
    for found in _PIECE.finditer(cell, inside, len(cell) - inside):
        if text := found[0].strip(PADDING):
            start = found.start() + found[0].index(text)
            pieces.append(slice(start, start + len(text)))
    return pieces


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 2 and text[0] + text[-1] in _QUOTES else text


class _Number(str):
    """A number of JSON, as it was written."""


_DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_int=_Number, parse_float=_Number)


def _json(cell: str, kind: type) -> Any:
    """Parse the cell as JSON, or return None unless it is JSON of the type `kind`.

    A JSON object is returned as a tuple of pairs, so that repeated keys are kept.
    """
    if not cell.startswith(("[", "{")):
        return None
    try:
        value = _DECODER.decode(cell)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, kind) else None


def _text(item: object) -> str:
    if not isinstance(item, str):
        raise ValueError("each entry must be text or a number")
    return str(item)
