"""The accounting logs of PBS Pro, OpenPBS and Torque: `date;type;id;key=value …`."""

import re
from collections.abc import Iterator
from functools import partial

from sigmaq import limits
from sigmaq.formats.delimited import PADDING, split
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import number, whole
from sigmaq.text.wording import quote

Attributes = dict[str, str]

# The delimiter is a semicolon, unless a spreadsheet has changed it.
_START = re.compile(r'[^;,\t|]*\d:\d\d[^;,\t|]*([;,\t|])"?[A-Za-z]{1,2}"?\1')
_ID = re.compile(r"(?P<number>\d+)(?P<index>\[\d*\]|-\d+)?(?:[.@](?P<server>.*))?")
_ATTRIBUTE = re.compile(r"""(?<!\S)([\w.]+)=("[^"]*"|'[^']*'|\S*)""")
_WALL_TIME = re.compile(r"(\d{1,6}):(\d\d?):(\d\d?(?:\.\d+)?)")
# A daemon's log has a hexadecimal event code where an accounting log has the record's type.
_DAEMON_LOG = re.compile(r"[^;]*\d:\d\d[^;]*;[\da-f]{2,4};")
_ENDED = "E"
_RERUN = "R"
# The attributes that may give a job's number of CPUs.
_COUNTS = (
    "total_execution_slots",
    "Resource_List.ncpus",
    "Resource_List.procs",
    # On a Cray, the other attributes describe only the one CPU that runs the job's script.
    "Resource_List.mppwidth",
)
_MOST_CPUS = 1e9


def read_pbs(log: Log) -> Iterator[Run]:
    return log.rows(partial(_parse, log))


def looks_like_pbs(head: list[str]) -> bool:
    return any(map(_START.match, head[:5]))


def _parse(log: Log, line: str) -> Iterator[Run]:
    kind, text, attributes = _split(line)
    if kind != _ENDED and not (kind == _RERUN and "resources_used.walltime" in attributes):
        raise SkippedRow("not the end of a run")
    if not (job := _ID.fullmatch(text)):
        raise ValueError(
            f"the job id is {quote(text)}, but must be like 123.server or 123[4].server"
        )
    if job["index"] == "[]":
        raise SkippedRow("summary of an array")
    start = _moment(attributes, "start")
    seconds = _seconds(attributes, start)
    submit = _moment(attributes, "ctime") or _moment(attributes, "qtime") or start
    if not seconds:
        reason = "unknown run time" if seconds is None else "zero run time"
        raise SkippedRow(reason if start else "never started")
    if submit is None:
        raise SkippedRow("unknown submit time")
    log.skip_repeat(text, submit, start, seconds)
    if not (cpus := _cpus(attributes)):
        log.note_row("the record has no count of CPUs, so it counts as one")
    sites = {"cluster": job["server"], "none": None}
    yield Run(
        job=f"{job['number']}\0{job['server'] if job['index'] else log.line_number}",
        submit=submit,
        site=sites.get(log.options.site_by or "", attributes.get("queue")) or "default",
        seconds=seconds,
        cpus=cpus or 1,
        start=start,
        user=attributes.get("user"),
    )


def _split(line: str) -> tuple[str, str, Attributes]:
    """A record's type, its job id, and its attributes if it may be the end of a run."""
    if found := _START.match(line):
        delimiter = found[1]
        cells = [cell.strip(PADDING) for cell in split(line, delimiter)]
    elif _DAEMON_LOG.match(line):
        raise ValueError("this is from a daemon's log: use the files in server_priv/accounting")
    if not found or len(cells) < 3:
        raise ValueError("expected a record such as 01/31/2026 09:00:00;E;123.server;user=…")
    _, kind, job, *message = cells
    pairs = _ATTRIBUTE.findall(delimiter.join(message).rstrip(delimiter)) if kind in "ER" else []
    return kind, job, {key: value.strip("\"'") for key, value in pairs if value != "None"}


def _moment(attributes: Attributes, key: str) -> float | None:
    """A timestamp in Unix seconds, or None if the attribute is missing or not positive."""
    seconds = number(attributes.get(key) or "0", key, least=-1, most=limits.MAX_SECONDS)
    return seconds if seconds > 0 else None


def _seconds(attributes: Attributes, start: float | None) -> float | None:
    """The run time: the wall time used, or else the end less the start, or else None."""
    key = "resources_used.walltime"
    if text := attributes.get(key):
        return _wall_time(text, key) if ":" in text else number(text, key, 0, limits.MAX_SECONDS)
    end = _moment(attributes, "end")
    return end - start if start and end and end >= start else None


def _wall_time(text: str, key: str) -> float:
    """Read HH:MM:SS.

    PBS always writes the hours, so `02:30` is refused as a record that was cut off.
    """
    if not (found := _WALL_TIME.fullmatch(text)):
        raise ValueError(f"{key} is {quote(text)}, but must be HH:MM:SS")
    hours, minutes, seconds = map(float, found.groups())
    return (hours * 60 + minutes) * 60 + seconds


def _cpus(attributes: Attributes) -> int:
    """The job's CPUs, or 0 if no attribute gives them.

    The largest count is taken, because Torque writes ncpus=1 beside nodes=2:ppn=8.
    """
    counts = [whole(attributes[key], key, most=_MOST_CPUS) for key in _COUNTS if key in attributes]
    counts += [
        _slots(attributes.get("exec_host", "")),
        _chunks(attributes.get("exec_vnode", ""), "ncpus", unstated=0),
        _chunks(attributes.get("Resource_List.select", ""), "ncpus", unstated=1),
        _chunks(attributes.get("Resource_List.nodes", ""), "ppn", unstated=1),
    ]
    return max(counts) or whole(attributes.get("resources_used.ncpus", "0"), "ncpus", 0, _MOST_CPUS)


def _slots(hosts: str) -> int:
    """Count the CPUs in `exec_host`.

    PBS writes eight CPUs of a host as `a/0*8`, and Torque as `a/0-6,9` or `a/0+a/1+…`.
    """
    count = 0
    for host in hosts.split("+"):
        _, _, slots = host.partition("/")
        for first, last, times in re.findall(r"(\d{1,9})(?:-(\d{1,9}))?(?:\*(\d{1,9}))?", slots):
            count += (abs(int(last or first) - int(first)) + 1) * int(times or 1)
    return count


def _chunks(request: str, key: str, unstated: int) -> int:
    """Count the CPUs in `2:ncpus=8+1:ncpus=4`, in `2:ppn=8`, or in `(a:ncpus=8)+(b:ncpus=4)`.

    A chunk without `key` counts as `unstated` CPUs.
    """
    count = 0
    for chunk in filter(None, request.split("+")):
        copies = re.match(r"(\d{1,9})(?::|$)", chunk)
        each = re.search(rf"\b{key}=(\d{{1,9}})", chunk)
        count += (int(copies[1]) if copies else 1) * (int(each[1]) if each else unstated)
    return count
