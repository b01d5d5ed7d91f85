"""Slurm's accounting records, as `sacct` prints them."""

import csv
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import chain

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats.logs.log import Log, Run, SkippedRow, number
from sigmaq.text.wording import quote

Record = dict[str, str]
Splitter = Callable[[str], list[str]]

_COMMAND = (
    "sacct -a -X -P -S START -o JobID,Cluster,Partition,User,Submit,Start,Elapsed,NCPUS,State"
)
_NEEDED = (("jobid", "jobidraw"), ("submit", "start"), ("elapsed", "elapsedraw", "end"))
_XDMOD = (
    "jobid,jobidraw,cluster,partition,qos,account,group,gid,user,uid,submit,eligible,start,end,"
    "elapsed,exitcode,state,nnodes,ncpus,reqcpus,reqmem,reqtres,alloctres,timelimit,nodelist,jobname"
)
_FREE_TEXT = ("jobname", "submitline", "constraints", "comment")  # sacct does not escape `|`
_SITE_COLUMNS = {
    "partition": ["cluster", "partition"],
    "queue": ["cluster", "qos"],
    "cluster": ["cluster"],
    "none": [],
}
_NO_VALUE = ("", "unknown", "none", "invalid", "n/a")
_UNFINISHED = ("RUNNING", "SUSPENDED", "R", "S")

_HEADER = re.compile(r"\bjobid(raw)?\b", re.IGNORECASE)
_JOB_ID = re.compile(r"(\d+)(?:([_+])(?:\d+|\[([\d,:-]+)(?:%\d+)?\]?))?(\..+)?\+?")
_ELAPSED = re.compile(r"(?:(\d{1,5})-)?(?:(\d{1,6}):)?(\d{1,2}):(\d\d(?:\.\d+)?)")
_INDICES = re.compile(r"(\d+)(?:-(\d+)(?::([1-9]\d*))?)?")
_TRES_CPUS = re.compile(r"(?:^|,)cpu=([^,]+)")


def read_sacct(log: Log) -> Iterator[Run]:
    first = log.first_line()
    has_header = _HEADER.search(first) is not None
    if has_header:
        with log.located():
            columns, split = _read_header(first, log)
    else:
        columns = _columns_without_header(first, log)
        split = _delimited("|", columns)
    _require_columns(columns, log)

    def parse(line: str) -> Iterator[Run]:
        if not has_header or line != first:  # joined files repeat their header
            yield from _runs(dict(zip(columns, split(line), strict=True)), log)

    return log.rows(parse, () if has_header else chain([first], log.lines))


def _read_header(header: str, log: Log) -> tuple[list[str], Splitter]:
    if delimiter := re.search(r'[^\w "]+', header):
        columns = [name.lower() for name in _cells(header, delimiter[0])]
        return columns, _delimited(delimiter[0], columns)
    columns = header.lower().split()
    spans = [dashes.span() for dashes in re.finditer("-+", next(log.lines, ""))]
    if len(spans) != len(columns):
        raise log.error(f"expected dashes under the header, or `|` between fields: {_COMMAND}")
    return columns, lambda line: [line[start:end].strip() for start, end in spans]


def _cells(line: str, delimiter: str) -> list[str]:
    """sacct never quotes, but a spreadsheet that saved its output does."""
    try:
        quoted = delimiter in (",", ";", "\t")
        cells = next(csv.reader([line], delimiter=delimiter)) if quoted else line.split(delimiter)
    except csv.Error as error:
        raise ValueError(error) from None
    return [cell.strip() for cell in cells]


def _delimited(delimiter: str, columns: list[str]) -> Splitter:
    free = next((columns.index(name) for name in _FREE_TEXT if name in columns), None)

    def split(line: str) -> list[str]:
        cells = _cells(line, delimiter)
        if (extra := len(cells) - len(columns)) > 0 and free is not None:
            cells[free : free + extra + 1] = [delimiter.join(cells[free : free + extra + 1])]
        if len(cells) != len(columns):
            raise ValueError(f"expected {len(columns)} fields, but found {len(cells)}")
        return cells

    return split


def _columns_without_header(first: str, log: Log) -> list[str]:
    """The columns that the user names, or else those that some release of Open XDMoD asks for."""
    cells = first.split("|")
    if log.options.columns:
        named = [name.partition("%")[0].strip() for name in log.options.columns.lower().split(",")]
        return [*named, ""] if cells[len(named) :] == [""] else named  # `sacct -p` ends with `|`
    columns = _XDMOD.split(",")
    dated = [index for index, cell in enumerate(cells) if re.match(r"\d{4}-\d\d-\d\dT", cell)]
    if len(cells) < 20 or dated[:1] not in ([8], [9], [10]):
        raise log.error(
            "there is no header, and these are not Open XDMoD's columns. Name them with "
            f"--columns, as given to sacct -o, or export again with: {_COMMAND}"
        )
    for added_later in ("qos", "jobidraw")[: columns.index("submit") - dated[0]]:
        columns.remove(added_later)
    return [*columns[: columns.index("ncpus") + 1], "jobname"]  # releases differ after ncpus


def _require_columns(columns: list[str], log: Log) -> None:
    for choices in _NEEDED:
        if not any(name in columns for name in choices):
            raise log.error(f"there is no {choices[0]} column. Export with: {_COMMAND}")
    if not {"elapsed", "elapsedraw", "start"} & set(columns):
        raise log.error(f"there is no elapsed column. Export with: {_COMMAND}")
    for column in _SITE_COLUMNS[log.options.site_by or "none"][-1:]:
        if column not in columns:
            raise InputError(f"--site-by {log.options.site_by} needs a {column} column")
    if not {"alloccpus", "ncpus", "alloctres", "reqcpus"} & set(columns):
        log.notes.append("there is no NCPUS column, so each row counts as one CPU")


def _runs(record: Record, log: Log) -> Iterator[Run]:
    text = record.get("jobid") or record.get("jobidraw", "")
    if not (found := _JOB_ID.fullmatch(text)):
        raise ValueError(f"JobID is {quote(text)}, but must be like 123, 123_4 or 123.batch")
    name, joint, indices, step = found.groups()
    if step:
        raise SkippedRow("job step")
    state = record.get("state", "").upper()
    start = _moment(record, "start")
    if state in ("PENDING", "PD") or (start is None and "start" in record):
        raise SkippedRow("never started")
    if state in _UNFINISHED:
        raise SkippedRow("still running")
    submit = _moment(record, "submit") if "submit" in record else start
    if submit is None:
        raise SkippedRow("unknown submit time")
    seconds, cpus = _seconds(record, start), _cpus(record)
    if not seconds:
        raise SkippedRow("unknown run time" if seconds is None else "zero run time")
    if not cpus:
        raise SkippedRow("no CPUs allocated")

    # The parts of an array or heterogeneous job form one job. Other equal ids are reused numbers.
    job = f"{name}\0{record.get('cluster') if joint else log.line_number}"
    cpus *= _array_size(indices) if indices else 1
    user = record.get("user") or record.get("uid") or None
    yield Run(job, submit, _site(record, log), seconds, cpus, start, user)


def _site(record: Record, log: Log) -> str:
    site_by = log.options.site_by or "partition"
    parts = [record.get(column, "").partition(",")[0] for column in _SITE_COLUMNS[site_by]]
    return "/".join(filter(None, parts)) or "default"


def _moment(record: Record, column: str) -> float | None:
    text = record.get(column, "")
    if text.lower() in _NO_VALUE:
        return None
    if text.isdigit():
        return number(text, column, most=limits.MAX_SECONDS)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{column} is {quote(text)}, but must be like 2026-01-31T09:00:00, or Unix seconds"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _seconds(record: Record, start: float | None) -> float | None:
    if raw := record.get("elapsedraw"):
        return number(raw, "elapsedraw", most=limits.MAX_SECONDS)
    text = record.get("elapsed", "")
    if text.lower() in _NO_VALUE:
        end = _moment(record, "end")
        return None if end is None or start is None or end < start else end - start
    if not (found := _ELAPSED.fullmatch(text)):
        raise ValueError(f"elapsed is {quote(text)}, but must be [DAYS-][HH:]MM:SS")
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _cpus(record: Record) -> int:
    tres = _TRES_CPUS.search(record.get("alloctres", ""))
    text = record.get("alloccpus") or record.get("ncpus") or (tres[1] if tres else "")
    text = text or record.get("reqcpus") or "1"
    scale = 1024 if text.endswith("K") else 1  # sacct shortens 2048 to 2K
    return round(scale * number(text.removesuffix("K"), "ncpus", most=1e9))


def _array_size(indices: str) -> int:
    size = 0
    for part in indices.split(","):
        if not (found := _INDICES.fullmatch(part)):
            raise ValueError(f"the array indices {quote(indices)} must be like 1-5,8")
        first, last, stride = int(found[1]), int(found[2] or found[1]), int(found[3] or 1)
        size += abs(last - first) // stride + 1
    if size > limits.MAX_TASKS:
        raise ValueError(f"the array {quote(indices)} has over {limits.MAX_TASKS:,} elements")
    return size
