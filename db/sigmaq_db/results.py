"""A successful job's results as the text of one JSON list, by subjob and then by task.

The list may be far too large to hold or to store again, so it is read from the tasks' own results
whenever it is needed. What is stored is an index: the list's size and digest, and where each of its
pieces begins. To a worker it is a parcel like any other. A retry's list includes the results of the
jobs before it.
"""

import hashlib
import heapq
import math
from collections.abc import Collection, Generator
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, case, select

from sigmaq_db.bulk import insert_rows
from sigmaq_db.joins import ATTEMPT_OUTPUT
from sigmaq_db.models import Attempt, Batch, Job, Output, ResultList, ResultPiece, Subjob
from sigmaq_db.pipelines.graph import lineages
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.text_size import bytes_of

PIECE_BYTES = 2**20

_KEPT_AS_TEXT_BYTES = 2048
_RESULTS_IN_A_PIECE = 20_000  # Each is a row to read while other workers' requests wait.
# A page of rows holds only the short results, so that a page of large ones takes no memory.
_PAGE = 500
_SHORT_RESULT_BYTES = 16 * 1024
# Reading a subjob, or one more result, takes about as long as reading so many bytes.
_COST_OF_A_SUBJOB = 8192
_COST_OF_A_RESULT = 200

_SIZE = bytes_of(Output.result)
_SUCCESSES = (
    select(Attempt.task, Attempt.number, _SIZE, case((_SIZE <= _SHORT_RESULT_BYTES, Output.result)))
    .outerjoin(Output, ATTEMPT_OUTPUT)
    .where(Attempt.subjob_id == bindparam("subjob"), Attempt.task >= bindparam("first"))
    .where(Attempt.state == "succeeded")
    .order_by(Attempt.task)
    .limit(_PAGE)
)
_LONG_RESULT = select(Output.result).where(
    Output.subjob_id == bindparam("subjob"),
    Output.task == bindparam("task"),
    Output.attempt == bindparam("attempt"),
)
_SUBJOBS = select(Subjob.position, Subjob.id).where(Subjob.job_id.in_(IDS))
_KEPT = select(Job.id).join(Batch).where(Job.id.in_(IDS))
_LISTS = select(ResultList.__table__).where(ResultList.job_id.in_(IDS))
_PIECE = select(ResultPiece.__table__).where(
    ResultPiece.job_id == bindparam("job"), ResultPiece.piece == bindparam("piece")
)


class Summary(NamedTuple):
    """A row of `result_lists`."""

    job_id: int
    digest: str
    size: int
    content: str | None


@dataclass(slots=True)
class _Span:
    """A row of `result_pieces`."""

    job_id: int
    piece: int
    position: int
    task: int
    skip: int
    size: int = 0
    last: bool = False


class Index(NamedTuple):
    """What is stored about one result list: its summary, and where each piece begins."""

    summary: Summary
    spans: list[_Span]


@dataclass
class Budget:
    """How much more may be read, in bytes."""

    left: float = math.inf

    def spend(self, cost: int) -> bool:
        """Subtract the cost, and return whether the budget covered it."""
        self.left -= cost
        return self.left >= 0


def pruned(connection: Connection, jobs: Collection[int]) -> dict[int, int]:
    """For each of the jobs whose list is no longer whole, a job in it that has been pruned."""
    lines = lineages(connection, jobs)
    members = {member for line in lines.values() for member in line}
    lost = members - {job for (job,) in rows_for(connection, _KEPT, members)}
    return {job: min(lost & {*line}) for job, line in lines.items() if lost & {*line}}


def summaries(connection: Connection, jobs: Collection[int]) -> dict[int, Summary]:
    """Those of the jobs' lists that have been indexed."""
    return {row.job_id: Summary(*row) for row in rows_for(connection, _LISTS, jobs)}


def build_index(connection: Connection, job: int, budget: Budget) -> Index | None:
    """Read the job's results once. Returns None if that would exceed the budget."""
    if budget.left <= 0:
        return None
    subjobs = _subjobs(connection, job)
    if not budget.spend(_COST_OF_A_SUBJOB * len(subjobs)):
        return None
    digest, size, start = hashlib.sha256(), 0, b""
    spans = [_Span(job, piece=0, position=0, task=0, skip=0)]
    results_in_span = 0
    with closing(_entries(connection, subjobs, position=0, task=0)) as entries:
        for position, task, entry in entries:
            if not budget.spend(max(len(entry), _COST_OF_A_RESULT)):
                return None
            text = entry if size else b"[" + entry[1:]
            digest.update(text)
            size += len(text)
            if size < _KEPT_AS_TEXT_BYTES:
                start += text
            placed = 0
            while placed < len(text):
                # One byte of each piece is left free, as the last piece gets the closing bracket.
                room = PIECE_BYTES - 1 - spans[-1].size
                if room and results_in_span < _RESULTS_IN_A_PIECE:
                    spans[-1].size += min(room, len(text) - placed)
                    placed += room
                    results_in_span += 1
                else:
                    spans.append(_Span(job, len(spans), position, task, skip=placed))
                    results_in_span = 0
    digest.update(b"]")
    spans[-1].last = True
    content = (start + b"]").decode() if size < _KEPT_AS_TEXT_BYTES else None
    return Index(Summary(job, f"sha256:{digest.hexdigest()}", size + 1, content), spans)


def store_indexes(connection: Connection, indexes: Collection[Index]) -> None:
    once = "ON CONFLICT DO NOTHING"
    insert_rows(connection, ResultList, [index.summary for index in indexes], once)
    spans = (astuple(span) for index in indexes for span in index.spans)
    insert_rows(connection, ResultPiece, spans, once)


def piece(connection: Connection, job: int, number: int) -> tuple[bytes, bool] | None:
    """A piece of the job's indexed list, and whether it is the last."""
    if not (span := connection.execute(_PIECE, {"job": job, "piece": number}).first()):
        return None
    content, end = bytearray(), span.skip + span.size
    with closing(
        _entries(connection, _subjobs(connection, job), span.position, span.task)
    ) as entries:
        for _, _, entry in entries:
            content += entry
            if len(content) >= end:
                break
        else:
            return None  # Some of the results have been pruned.
    if number == 0:
        content[:1] = b"["
    return bytes(content[span.skip : end]) + b"]" * span.last, span.last


def _subjobs(connection: Connection, job: int) -> list[Any]:
    """The subjobs of the job and of those that it retries, in order of position."""
    return sorted(rows_for(connection, _SUBJOBS, lineages(connection, [job])[job]))


def _entries(
    connection: Connection, subjobs: list[Any], position: int, task: int
) -> Generator[tuple[int, int, bytes], None, None]:
    """Yield (position, task, result with a leading comma), from the given task onwards."""
    remaining = (row for row in subjobs if row.position >= position)
    for at, parts in groupby(remaining, lambda row: row.position):
        first = task if at == position else 0
        with ExitStack() as cursors:
            # A subjob is stored in parts: one for each shape of its tasks, and for each retry.
            each = [closing(_successes(connection, part.id, first)) for part in parts]
            for found in heapq.merge(*map(cursors.enter_context, each)):
                yield at, found.task, b"," + found.text(connection).encode()


class _Success(NamedTuple):
    task: int
    attempt: int
    size: int
    short: str | None
    subjob: int

    def text(self, connection: Connection) -> str:
        if not self.size or self.short:
            return self.short or "null"
        key = {"subjob": self.subjob, "task": self.task, "attempt": self.attempt}
        return str(connection.execute(_LONG_RESULT, key).scalar_one())


def _successes(connection: Connection, subjob: int, first: int) -> Generator[_Success, None, None]:
    """Yield the subjob's successful attempts from task `first` on, reading a page at a time."""
    found = _PAGE
    while found == _PAGE:
        found = 0
        with connection.execute(_SUCCESSES, {"subjob": subjob, "first": first}) as page:
            for task, attempt, size, short in page:
                found, first = found + 1, task + 1
                yield _Success(task, attempt, size, short, subjob)
