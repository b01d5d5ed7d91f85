"""Slurm's accounting records, as `sacct` prints them."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import count
from unicodedata import normalize

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats.logs import sacct_json
from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import number, ungrouped, whole
from sigmaq.formats.logs.sacct_columns import (
    COMMAND,
    CPU_COUNTS,
    NO_VALUE,
    SCHEMA,
    listed_columns,
    xdmod_columns,
)
from sigmaq.formats.logs.sacct_ids import JobIds
from sigmaq.formats.logs.swf import looks_like_swf
from sigmaq.formats.logs.tables.headers import find_header
from sigmaq.formats.logs.tables.readings import Record
from sigmaq.formats.logs.tables.table import LogTable
from sigmaq.formats.logs.times import TimestampReader, clock_seconds
from sigmaq.text.wording import quote

_SITE_COLUMNS = {
    "partition": ["cluster", "partition"],
    "queue": ["cluster", "qos"],
    "cluster": ["cluster"],
    "none": [],
}
_MULTIPLES = {"K": 2**10, "M": 2**20}  # sacct shortens 2048 to 2K
_TRES_CPUS = re.compile(r"(?:^|,)cpu=([^,]+)")
# sacct ends a value with + when it cuts it to fit a column. At the default width, an elapsed time
# of ten days or more loses its seconds.
_CUT_IN_SECONDS = re.compile(r"(\d+-\d\d:\d\d):?\d?\+")
_CUT_AFTER_DAYS = re.compile(r"(\d+-)([\d:]{2,7})\+")
# The start of a row, by which output without a header is recognised.
_BARE_ROW = re.compile(r"\d+[\w.+\[\]-]*[|, ].*\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d")
_MOST_CPUS = 1e9
_MOST_CPU_SECONDS = _MOST_CPUS * limits.MAX_SECONDS
_REMEDY = "Export with -P"


def _with_cut_forms(state: str) -> set[str]:
    """A state's name, and each form to which a narrow column may cut it, such as `PEND+`."""
    return {state, *(f"{state[:length]}+" for length in range(2, len(state)))}


_PENDING = {"PD", *_with_cut_forms("PENDING")}
_UNFINISHED = {"R", "S", *_with_cut_forms("RUNNING"), *_with_cut_forms("SUSPENDED")}


def read_sacct(log: Log) -> Iterator[Run]:
    reader = _Reader(log)
    if sacct_json.is_json(log.head):
        return log.rows(lambda job: reader.runs(sacct_json.record(job)), sacct_json.jobs(log))
    table = LogTable(log, SCHEMA, partial(_columns_without_header, log))
    _check_columns(table.keys(), log)
    return table.rows(reader.runs)


def looks_like_sacct(head: list[str]) -> bool:
    if sacct_json.is_json(head):
        return sacct_json.is_from_slurm(head)
    # An SWF log may have been given a header with the same column names as sacct's.
    if looks_like_swf(head):
        return False
    if found := find_header(head, SCHEMA):
        _, header = found
        return bool(header.known & {"jobid", "jobidraw", "elapsed", "elapsedraw", "submit"})
    return _BARE_ROW.match(next(filter(holds_data, head), "")[:4096]) is not None


def _columns_without_header(log: Log, first: str) -> list[str]:
    if log.options.columns:
        return listed_columns(log.options.columns)
    if columns := xdmod_columns(first):
        return columns
    raise ValueError(
        "there is no header, and these are not Open XDMoD's columns. Name them with "
        f"--columns, as given to sacct -o, or export again with: {COMMAND}"
    )


def _check_columns(keys: set[str], log: Log) -> None:
    """Refuse a log without the column for --site-by, and note other columns that are missing."""
    for key in _SITE_COLUMNS[log.options.site_by or "none"][-1:]:
        if key not in keys:
            raise InputError(f"--site-by {log.options.site_by} needs a {key} column")
    if not keys & {"jobid", "jobidraw"}:
        log.notes.append("there is no JobID column, so each row is a job: export with -X")
    if "submit" not in keys:
        when = "when it started" if keys & {"start", "end"} else "at time 0"
        log.notes.append(f"there is no Submit column, so each job is released {when}")


class _Reader:
    """Turns sacct's records into runs. Records must be given in the order of the log."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._ids = JobIds(log)
        self._timestamps = TimestampReader(log.options.time_format, log.head)
        self._serials = count()
        self._site_keys = _SITE_COLUMNS[log.options.site_by or "partition"]
        # A cache of site names. Names that were cut short are left out, so that each such row is
        # noted.
        self._sites: dict[tuple[str | None, ...], str] = {}

    def runs(self, record: Record) -> Iterator[Run]:
        job = self._ids.read(record)
        state = record.get("state", "").upper()
        start = self._moment(record, "start")
        if state in _PENDING or (start is None and "start" in record):
            raise SkippedRow("never started")
        if state in _UNFINISHED:
            raise SkippedRow("still running")
        seconds = self._seconds(record, start)
        cpus = _cpus(record)
        # CPUTime is the elapsed time multiplied by the CPUs, so either can be derived from the
        # other.
        if cpus is None and seconds:
            cpus = self._cpus_by_ratio(record, seconds)
        elif seconds is None and cpus and (cpu_seconds := self._cpu_seconds(record)) is not None:
            seconds = number(str(cpu_seconds / cpus), "cputime per CPU", most=limits.MAX_SECONDS)
        submit = self._submit(record, start, seconds or 0)
        if submit is None:
            raise SkippedRow("unknown submit time")
        if not seconds:
            raise SkippedRow("unknown run time" if seconds is None else "zero run time")
        if cpus == 0:
            raise SkippedRow("no CPUs allocated")
        if cpus is None:
            self._log.note_row("there is no NCPUS, so the row counts as one CPU")
            cpus = 1
        site = self._site(record)
        if job.text and submit:
            self._log.skip_repeat(job.text, site, submit, start, seconds, cpus)

        # The parts of an array or heterogeneous job form one job. Other equal ids stay apart.
        scope = record.get("cluster") if job.is_part else next(self._serials)
        copies = job.elements()
        yield Run(
            job=f"{job.number}\0{scope}",
            submit=submit,
            site=site,
            seconds=seconds,
            cpus=cpus * copies,
            start=start,
            user=self._label(record, "user") or record.get("uid") or None,
            copies=copies,
        )

    def _site(self, record: Record) -> str:
        written = tuple(map(record.get, self._site_keys))
        if site := self._sites.get(written):
            return site
        labels = [self._label(record, key) for key in self._site_keys]
        site = "/".join(filter(None, (label.partition(",")[0] for label in labels))) or "default"
        if not any(label.endswith("+") for label in labels):
            self._sites[written] = site
        return site

    def _label(self, record: Record, key: str) -> str:
        """A name, such as a user's or a partition's, with a note if sacct has cut it short."""
        if not (label := record.get(key)):
            return ""
        label = normalize("NFC", label.strip())
        if label.endswith("+"):
            self._log.note_row(
                f"{SCHEMA.columns[key].name} names such as {{}} look cut short, "
                f"and any that start alike are merged. {_REMEDY}",
                example=label,
            )
        return label

    def _moment(self, record: Record, key: str) -> float | None:
        text = record.get(key, "")
        if not text[-1:].isdigit() and _require_uncut(text, key).lower() in NO_VALUE:
            return None
        return self._timestamps.read(text, key)

    def _submit(self, record: Record, start: float | None, seconds: float) -> float | None:
        """The submit time. Without its column this is the start time or, failing that, 0."""
        if "submit" in record:
            return self._moment(record, "submit")
        if "start" in record:
            return start
        if "end" in record:
            end = self._moment(record, "end")
            return None if end is None else end - seconds
        return 0.0

    def _seconds(self, record: Record, start: float | None) -> float | None:
        """The run time, from ElapsedRaw, Elapsed, or End less Start. None if it is unknown."""
        raw = record.get("elapsedraw", "")
        if raw and _is_usable(raw):
            return number(ungrouped(raw, "elapsedraw"), "elapsedraw", most=limits.MAX_SECONDS)
        text = record.get("elapsed", "")
        if _is_usable(text):
            return clock_seconds(text, "elapsed")
        end = self._moment(record, "end")
        if end is not None and start is not None and end >= start:
            return end - start
        if cut := _CUT_IN_SECONDS.fullmatch(text):
            self._log.note_row(f"Elapsed is cut short, and is read to the minute. {_REMEDY}")
            return clock_seconds(f"{cut[1]}:00", "elapsed")
        _require_uncut(text or raw, "elapsed")
        return None

    def _cpu_seconds(self, record: Record) -> float | None:
        raw, text = record.get("cputimeraw", ""), record.get("cputime", "")
        if _is_usable(raw):
            return number(ungrouped(raw, "cputimeraw"), "cputimeraw", most=_MOST_CPU_SECONDS)
        if _is_usable(text):
            return clock_seconds(text, "cputime")
        if cut := _CUT_AFTER_DAYS.fullmatch(text):
            self._log.note_row(
                f"CPUTime is cut short, and its lost digits are read as 0. {_REMEDY}"
            )
            days, clock = cut.groups()
            return clock_seconds(days + clock + "00:00:00"[len(clock) :], "cputime")
        _require_uncut(text or raw, "cputime")
        return None

    def _cpus_by_ratio(self, record: Record, seconds: float) -> int | None:
        """The number of CPUs, as CPUTime divided by the run time. None without CPUTime."""
        if (cpu_seconds := self._cpu_seconds(record)) is None:
            return None
        ratio = cpu_seconds / seconds
        if ratio > _MOST_CPUS:
            raise ValueError(
                f"cputime is {ratio:.3g} times the elapsed time, which is too many CPUs"
            )
        cpus = max(1, round(ratio)) if ratio else 0
        if not math.isclose(ratio, cpus, rel_tol=0.01):
            self._log.note_row(
                "CPUTime is no multiple of the elapsed time, so the CPUs are rounded"
            )
        return cpus


def _is_usable(text: str) -> bool:
    """Whether a field has a value that sacct has not cut short."""
    return text.lower() not in NO_VALUE and not text.endswith("+")


def _require_uncut(text: str, key: str) -> str:
    """Return `text`, or raise ValueError if sacct has cut it short."""
    if text.endswith("+"):
        raise ValueError(f"{key} is {quote(text)}, which is cut short. {_REMEDY}")
    return text


def _cpus(record: Record) -> int | None:
    return _first_count(*map(record.get, CPU_COUNTS))


@lru_cache(maxsize=4096)  # a log has few widths and many rows
def _first_count(*texts: str | None) -> int | None:
    """The first usable CPU count in `texts`, which are the values of the columns CPU_COUNTS.

    If there is none, this returns None, or raises ValueError if a value was cut short.
    """
    cut = None
    for key, text in zip(CPU_COUNTS, texts, strict=True):
        if not text:
            continue
        if key == "alloctres" and (found := _TRES_CPUS.search(text)):
            text = found[1]
        elif key == "alloctres" and not text.endswith("+"):
            continue
        if _is_usable(text):
            if multiple := _MULTIPLES.get(text[-1]):
                return round(multiple * number(text[:-1], "ncpus", most=1e6))
            return whole(ungrouped(text, "ncpus"), "ncpus", most=_MOST_CPUS)
        if text.endswith("+"):
            cut = text, key
    if cut:
        _require_uncut(*cut)
    return None
