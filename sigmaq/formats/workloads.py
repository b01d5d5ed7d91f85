"""Reading a workload from a file, a request body, or plain data."""

import io
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.bulk import collector_paused
from sigmaq.formats.clusters import with_clusters
from sigmaq.formats.csv_table import Table, find_sheet_table, find_table
from sigmaq.formats.csv_text import CsvWorkload
from sigmaq.formats.json_text import read_json
from sigmaq.formats.sources import (
    Workbook,
    decode,
    display_name,
    naming,
    read_whole,
    too_many_bytes,
)
from sigmaq.model import Cluster, Job, Workload, validate
from sigmaq.model.submission import Submission
from sigmaq.model.validation import FieldError, Place

_SUFFIXES = {".json": "json", ".yaml": "yaml", ".yml": "yaml", ".csv": "csv", ".tsv": "csv"}
_JSON_START = re.compile(r'\s*(\[|\{\s*["}])')
# In JSON or YAML with more characters than this, finding a bad value's line would take too long.
_LONGEST_SEARCHED = 16 * 2**20
# This many characters from the start of a file are enough to recognise a log's format.
_HEAD = 2**20

_log = logging.getLogger(__name__)

Source = Workload | Mapping[str, Any] | str | os.PathLike[str]


def load(
    path: str | Path, clusters: Sequence[Cluster] | None = None, *, encoding: str | None = None
) -> Workload:
    """Read a JSON, YAML, CSV or .xlsx workload, compressed or not. "-" is standard input.

    `clusters` are added to the file's, and replace those of the same name. `encoding`, or else
    SIGMAQ_ENCODING, names the code page of a file that is not in Unicode. What is left out, such
    as an unknown column, is logged as a warning.
    """
    notes: list[str] = []
    with naming(path), collector_paused():
        content = read_whole(path, encoding)
        if isinstance(content, Workbook):
            workload = _load_workbook(content, notes)
        else:
            workload = _load_text(content, Path(path), notes)
    for note in notes:
        _log.warning("%s: %s", display_name(path), note)
    return with_clusters(_with_files_beside(workload, Path(path).parent), clusters or ())


def parse_workload(data: object) -> Workload:
    """Check plain data in the shape of a workload file."""
    with collector_paused():
        return validate(Workload, data)


def as_workload(source: Source) -> Workload:
    """Return a workload as it is, load a path, or check plain data."""
    if isinstance(source, Workload):
        return source
    return (
        load(os.fspath(source)) if isinstance(source, str | os.PathLike) else parse_workload(source)
    )


def parse_json_workload(body: bytes) -> Submission:
    """Check a request's body."""
    if len(body) > limits.MAX_BODY_BYTES:
        raise too_many_bytes(limits.MAX_BODY_BYTES)
    with collector_paused():
        return validate(Submission, read_json(decode(body)))


def _with_files_beside(workload: Workload, folder: Path) -> Workload:
    """Resolve attached paths against `folder`, which holds the workload's file.

    A path that does not exist there is left as it is, and so is relative to the current folder.
    """

    def found(job: Job) -> Job:
        files = [_beside(folder, file) for file in job.files]
        return job.model_copy(update={"files": files})

    if folder == Path() or not any(job.files for job in workload.jobs):
        return workload
    jobs = [found(job) if job.files else job for job in workload.jobs]
    return workload.model_copy(update={"jobs": jobs})


def _beside(folder: Path, file: str) -> str:
    path = os.path.join(folder, file)  # noqa: PTH118  pathlib would drop a final `.`
    return path if os.path.lexists(path) else file


def _format_of(path: Path, text: str) -> str:
    # The last two suffixes are tried, since the last may be that of a compressor, such as .gz.
    for suffix in path.suffixes[:-3:-1]:
        if kind := _SUFFIXES.get(suffix.lower()):
            return kind
    if _JSON_START.match(text):
        return "json"
    return "csv" if find_table(text) else "yaml"


def _load_text(text: str, path: Path, notes: list[str]) -> Workload:
    if not text or text.isspace():
        raise InputError("it is empty")
    with _advising_on_logs(io.StringIO(text[:_HEAD])):
        kind = _format_of(path, text)
        return _load_table(find_table(text), notes) if kind == "csv" else _load_document(text, kind)


def _load_workbook(workbook: Workbook, notes: list[str]) -> Workload:
    from sigmaq.formats.workbooks import Worksheet, read_sheet

    def table_of(sheet: Worksheet) -> Table | None:
        """Find the sheet's table, in its cells or else in its text.

        When a spreadsheet opens CSV with the wrong delimiter, each whole line lands in the first
        column.
        """
        return find_sheet_table(sheet.rows) or find_table("".join(sheet.lines()))

    def has_header(sheet: Worksheet) -> bool:
        table = table_of(sheet)
        return table is not None and table.has_required_columns

    sheet = read_sheet(workbook, has_header, notes)
    with _advising_on_logs(sheet.lines()):
        return _load_table(table_of(sheet), notes)


def _load_table(table: Table | None, notes: list[str]) -> Workload:
    if not table:
        raise InputError("there is no header: the rows need one such as job,cluster,duration")
    grouped = CsvWorkload(table)
    notes += [*table.notes(), *grouped.notes()]
    try:
        with _with_line(grouped.find_line, keep_place=False):
            return parse_workload(grouped.data())
    except InputError as error:
        # The notes name the ignored columns, one of which may hold the value that is missing.
        raise type(error)("\n".join([str(error), *table.notes()])) from None


@contextmanager
def _advising_on_logs(lines: Iterable[str]) -> Iterator[None]:
    """If the block refuses a file that looks like a cluster's log, advise converting it instead."""
    try:
        yield
    except InputError:
        from sigmaq.formats.logs.recognition import other_format

        if advice := other_format(lines, expected=None):
            raise InputError(f"it is not a workload; {advice}") from None
        raise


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
    """Add a line number to any FieldError from the block.

    With `keep_place`, the message also keeps its path, such as `jobs[0].weight`, which would mean
    nothing in a CSV file.
    """
    try:
        yield
    except FieldError as error:
        line = find_line(error.place)
        message = str(error) if keep_place else error.problem
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"line {line}: {message}" if line else message) from None
