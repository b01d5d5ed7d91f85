"""Reading `sacct --json` into the same records as sacct's tabular output gives."""

import re
from collections.abc import Iterator
from typing import Any

from sigmaq.formats.logs.json_stream import JsonStream
from sigmaq.formats.logs.log import Log
from sigmaq.formats.logs.tables.readings import Record
from sigmaq.text.wording import quote

_START = re.compile(r'\s*(\{\s*["}]|\[\s*[{\]])')
_SLURM = re.compile(r'"(job_id|submission|slurm)"\s*:|openapi/', re.IGNORECASE)
_UNSET = (0xFFFFFFFE, 0xFFFFFFFF)  # Slurm's NO_VAL and INFINITE
_NO_JOB = (None, 0, "0", "")
# These flags mark a run that has ended, although the job's state is PENDING again.
_INTERRUPTED = ("REQUEUED", "RESIZING")
_MOMENTS = {"submit": "submission", "start": "start", "end": "end"}


def is_json(head: list[str]) -> bool:
    return _START.match("\n".join(head)) is not None


def is_from_slurm(head: list[str]) -> bool:
    return any(map(_SLURM.search, head))


def jobs(log: Log) -> Iterator[object]:
    """Yield the job objects of each JSON document in the log.

    Besides sacct's own document, this accepts what jq makes of it: a list of jobs, or one job after
    another.
    """
    stream = JsonStream(log.pieces)
    while start := stream.peek():
        if start == "[":
            yield from _listed(stream, log)
            continue
        first_line = stream.line
        members = {}
        for _ in stream.entries("{}"):
            key = str(stream.value())
            stream.expect(":")
            if key == "jobs" and stream.peek() == "[":
                yield from _listed(stream, log)
            else:
                members[key] = stream.value()
        if members.get("errors"):
            log.notes.append(
                "sacct reported errors, so jobs may be missing: see `errors` in the file"
            )
        if "job_id" in members:
            log.line_number = first_line
            yield members


def _listed(stream: JsonStream, log: Log) -> Iterator[object]:
    for _ in stream.entries("[]"):
        log.line_number = stream.line
        yield stream.value()


def record(job: object) -> Record:
    """Convert a job object to a record, with sacct's column names in lower case as keys."""
    times = _at(job, "time")
    if _at(job, "job_id") is None or not isinstance(times, dict):
        raise ValueError(f"expected a job with job_id and time, as sacct gives, not {quote(job)}")
    fields = {key: _at(job, key) for key in ("cluster", "partition", "qos", "user")}
    fields |= {key: _at(times, name) or None for key, name in _MOMENTS.items() if name in times}
    fields |= {
        "jobid": _job_id(job),
        "state": _state(job),
        "elapsedraw": _at(times, "elapsed"),
        "alloccpus": _cpus(_at(job, "tres", "allocated")),
        "reqcpus": _at(job, "required", "CPUs"),
    }
    return {key: "" if value is None else str(value) for key, value in fields.items()}


def _at(node: Any, *keys: str) -> Any:
    """The value at a path of keys, or None if it is missing or unset.

    Since Slurm 23.02, many numbers are wrapped in objects that say whether they are set.
    """
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    if isinstance(node, dict) and "number" in node:
        node = node["number"] if node.get("set", True) and not node.get("infinite") else None
    return None if node in _UNSET else node


def _job_id(job: object) -> str:
    """The id as sacct's tables write it: 123, 123_4 (an array) or 123+1 (heterogeneous)."""
    own = _at(job, "job_id")
    if (array := _at(job, "array", "job_id")) not in _NO_JOB:
        index = _at(job, "array", "task_id")
        return f"{array}_{own if index is None else index}"
    if (leader := _at(job, "het", "job_id")) not in _NO_JOB:
        offset = _at(job, "het", "job_offset")
        return f"{leader}+{own if offset is None else offset}"
    return str(own)


def _state(job: object) -> object:
    """The job's state. Since Slurm 23.11 the field is a list of the state and then its flags."""
    state = _at(job, "state", "current") or _at(job, "state")
    if not isinstance(state, list):
        return state
    return next((flag for flag in _INTERRUPTED if flag in state), state[0] if state else None)


def _cpus(resources: object) -> object:
    listed = resources if isinstance(resources, list) else []
    return next((_at(entry, "count") for entry in listed if _at(entry, "type") == "cpu"), None)
