"""Printing tasks' output, each line once however often it is fetched."""

import math
import re
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from sigmaq.client import waiting
from sigmaq.client.api import Api, Document
from sigmaq.client.jobs import OUTPUT_PAGE, UNFINISHED, attempts, fetch
from sigmaq_cli.output import note, one_line, printable
from sigmaq_cli.remote.labels import Labels
from sigmaq_cli.remote.watching import obstacle_notes
from sigmaq_workers.executors.output import HEAD_BYTES

_GAP = re.compile(rb"\n\[output truncated: ([0-9,]+) bytes left out\]\n")
_GAP_SLACK = 4  # Truncation may split a character, which moves the notice by up to this many bytes.
_REFRESH_SECONDS = 0.5  # The coordinator does not announce new output, so running jobs are polled.

_Key = tuple[str, int, int, int]  # cluster, subjob, task, attempt


def print_output(
    api: Api, jobs: list[Document], filters: dict[str, Any], follow: bool, raw: bool
) -> list[Document]:
    """Print the jobs' output and, with `follow`, go on to their end. Returns them as last seen."""
    ids = [job["id"] for job in jobs]
    tails = {
        id: _Tail(id, filters, Labels(api, id), f"{id}:" if ids[1:] else "", raw) for id in ids
    }
    left = set(ids)

    def print_new(polling_api: Api, _: object) -> float:
        started = False
        # The state is read first: if a job had ended by then, what follows is all its output.
        for job in fetch(polling_api, sorted(left)):
            if job["started_at"]:
                tails[job["id"]].print_new(polling_api, final=False)
            if job["finished_at"] and not tails[job["id"]].running:
                left.remove(job["id"])
            elif job["started_at"]:
                started = True
        return _REFRESH_SECONDS if started else math.inf

    if follow:
        jobs = waiting.wait(api, ids, None, obstacle_notes(), print_new)
    for job in jobs:
        if job["id"] in left and job["started_at"]:
            tails[job["id"]].print_new(api.persistent() if follow else api, final=True)
    if not any(tail.printed for tail in tails.values()):
        going = any(job["state"] in UNFINISHED for job in jobs)
        note("no output yet: --follow waits for it" if going else "no output")
    return jobs


class Cursor:
    """How far a task's growing output has been printed. Long output has lost its middle."""

    def __init__(self) -> None:
        self._position = 0  # in bytes of the whole stream

    def advance(self, text: str, final: bool) -> str:
        """Return the new lines. An unfinished line is held back unless `final` is set."""
        # A replacement character stands for one byte, which keeps positions true.
        data = b"\xff".join(part.encode() for part in text.split("\ufffd"))
        gap = _GAP.search(data, HEAD_BYTES - _GAP_SLACK)
        if gap and gap.start() <= HEAD_BYTES + _GAP_SLACK:
            tail_at = HEAD_BYTES + int(gap[1].replace(b",", b""))
            fresh = self._up_to(tail_at, data[: gap.start()])
            fresh += self._take(data[gap.end() :], tail_at, final)
        else:
            fresh = self._take(data, 0, final)
        return fresh.decode(errors="replace")

    def _up_to(self, tail_at: int, head: bytes) -> bytes:
        """Skip to `tail_at`. Returns the unprinted head and a notice of the bytes left out."""
        if self._position >= tail_at:
            return b""
        rest, lost = head[self._position :], tail_at - max(self._position, HEAD_BYTES)
        self._position = tail_at
        return rest + b"\n" * bool(rest) + f"[output truncated: {lost:,} bytes left out]\n".encode()

    def _take(self, data: bytes, data_at: int, final: bool) -> bytes:
        fresh = data[self._position - data_at :]
        if not final:
            fresh = fresh[: fresh.rfind(b"\n") + 1]
        self._position += len(fresh)
        return fresh


class _Tail:
    """Prints one job's output. What a task wrote to standard error goes to standard error."""

    def __init__(
        self, job: int, filters: dict[str, Any], labels: Labels, prefix: str, raw: bool
    ) -> None:
        self._job = job
        self._filters = filters
        self._labels = labels
        self._prefix = prefix
        self._raw = raw
        self._cursors: dict[_Key, tuple[Cursor, Cursor]] = {}
        self._ended: set[_Key] = set()
        self.printed = False

    @property
    def running(self) -> bool:
        return bool(self._cursors)

    def print_new(self, api: Api, final: bool) -> None:
        """Print what is new. With `final`, that includes running tasks' unfinished lines."""
        for attempt in self._changed(api):
            key = _key(attempt)
            if key in self._ended:
                continue
            ended = attempt["state"] != "running"
            out, err = self._cursors.setdefault(key, (Cursor(), Cursor()))
            self._write(attempt, out.advance(attempt["stdout"], final or ended), sys.stdout)
            self._write(attempt, err.advance(attempt["stderr"], final or ended), sys.stderr)
            if ended:
                self._ended.add(key)
                del self._cursors[key]
                self._tell_of_failure(attempt)

    def _changed(self, api: Api) -> Iterator[Document]:
        """Yield attempts with their output, skipping pages whose attempts are all fully printed."""
        if not self._ended:
            yield from attempts(api, self._job, **self._filters)
            return
        path, filters = f"/v1/jobs/{self._job}/attempts", self._filters
        listed = enumerate(api.pages(path, "attempts", **filters))
        places = [place for place, attempt in listed if _key(attempt) not in self._ended]
        fetched = 0
        for place in places:
            if place >= fetched:
                size, fetched = min(OUTPUT_PAGE, places[-1] - place + 1), place + OUTPUT_PAGE
                page = api.get(path, output=True, offset=place, limit=size, **filters)
                yield from page["attempts"]

    def _write(self, attempt: Document, text: str, stream: TextIO) -> None:
        if not text:
            return
        self.printed = True
        if not self._raw:
            label = f"{self._name(attempt)}: "
            lines = text.replace("\r\n", "\n").removesuffix("\n").split("\n")
            text = "".join(f"{label}{line}\n" for line in lines)
        stream.write(text if self._raw and not stream.isatty() else printable(text))
        stream.flush()

    def _tell_of_failure(self, attempt: Document) -> None:
        if attempt["state"] != "succeeded":
            cause = f": {one_line(attempt['error'])}" if attempt["error"] else ""
            note(f"[{self._name(attempt)} {attempt['state']}{cause}]")

    def _name(self, attempt: Document) -> str:
        again = f"#{attempt['attempt']}" if attempt["attempt"] > 1 else ""
        return f"{self._prefix}{self._labels(attempt)}{again}"


def _key(attempt: Document) -> _Key:
    return attempt["cluster"], attempt.get("subjob", 0), attempt["task"], attempt["attempt"]
