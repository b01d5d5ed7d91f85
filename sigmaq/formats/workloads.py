"""The ways in to a workload: a file, a request body, or plain data."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.bulk import collector_paused
from sigmaq.formats.clusters import with_clusters
from sigmaq.formats.csv_table import find_table
from sigmaq.formats.csv_text import Sheet
from sigmaq.formats.json_text import read_json
from sigmaq.formats.sources import decode, naming, read_text, too_many_bytes
from sigmaq.model import Cluster, Workload, validate
from sigmaq.model.validation import FieldError, Place

_SUFFIXES = {".json": "json", ".yaml": "yaml", ".yml": "yaml", ".csv": "csv", ".tsv": "csv"}
_JSON_START = re.compile(r'\s*(\[|\{\s*["}])')
_LONGEST_SEARCHED = 16 * 2**20  # characters; finding a line in more would delay the refusal

Source = Workload | Mapping[str, Any] | str | os.PathLike[str]


def load(
    path: str | Path, clusters: Sequence[Cluster] | None = None, *, encoding: str | None = None
) -> Workload:
    """Read a JSON, YAML or CSV workload, compressed or not. "-" is standard input.

    `clusters` are added to the file's, and replace those of the same name. `encoding`, or else
    SIGMAQ_ENCODING, names the code page of a file that is not in Unicode.
    """
    with naming(path), collector_paused():
        text = read_text(path, encoding)
        if not text or text.isspace():
            raise InputError("it is empty")
        kind = _format_of(Path(path), text)
        workload = _load_csv(text) if kind == "csv" else _load_document(text, kind)
    return with_clusters(workload, clusters or ())


def parse_workload(data: object) -> Workload:
    """Check plain data in the shape of a workload file."""
    with collector_paused():
        return validate(Workload, data)


def as_workload(source: Source) -> Workload:
    if isinstance(source, Workload):
        return source
    return (
        load(os.fspath(source)) if isinstance(source, str | os.PathLike) else parse_workload(source)
    )


def parse_json_workload(body: bytes) -> Workload:
    """Check a JSON document, such as a request's body."""
    if len(body) > limits.MAX_BODY_BYTES:
        raise too_many_bytes(limits.MAX_BODY_BYTES)
    with collector_paused():
        return validate(Workload, read_json(decode(body)))


def _format_of(path: Path, text: str) -> str:
    for suffix in path.suffixes[:-3:-1]:  # the last, or the one before .gz
        if kind := _SUFFIXES.get(suffix.lower()):
            return kind
    if _JSON_START.match(text):
        return "json"
    return "csv" if find_table(text) else "yaml"


def _load_csv(text: str) -> Workload:
    if not (table := find_table(text)):
        raise InputError("there is no header: the rows need one such as job,cluster,duration")
    sheet = Sheet(table)
    with _with_line(sheet.find_line, keep_place=False):
        return parse_workload(sheet.data())


def _load_document(text: str, kind: str) -> Workload:
    def find_line(place: Place) -> int | None:
        from sigmaq.formats import yaml_tree

        worthwhile = len(text) <= _LONGEST_SEARCHED and "\n" in text.strip()
        return yaml_tree.find_line(text, place) if worthwhile else None

    with _with_line(find_line, keep_place=True):
        if kind == "json":
            return parse_workload(read_json(text))
        from sigmaq.formats.yaml_text import read_yaml

        if not isinstance(data := read_yaml(text), dict):
            raise InputError(
                "it is not a workload: JSON and YAML need the key `jobs`, and CSV a header such "
                "as job,cluster,duration. For a cluster's log, see `sigmaq convert --help`"
            )
        return parse_workload(data)


@contextmanager
def _with_line(find_line: Callable[[Place], int | None], keep_place: bool) -> Iterator[None]:
    try:
        yield
    except FieldError as error:
        line = find_line(error.place)
        message = str(error) if keep_place else error.problem
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"line {line}: {message}" if line else message) from None
