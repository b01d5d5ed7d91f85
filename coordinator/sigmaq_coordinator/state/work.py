"""Unsettled jobs and their tasks, in memory."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq_db.open_work import AttemptRecord, JobRecord, SubjobRecord
from sigmaq_db.progress import JobCounts, SubjobCounts


class Stage(IntEnum):
    """Where a task is. All but the last two are `pending` with no running attempt in SQL."""

    WAITING = 0  # may be loaded into Redis
    LOADED = 1
    HELD = 2  # backing off before its next attempt
    RUNNING = 3
    ENDED = 4


@dataclass(slots=True)
class Tries:
    """What a task's earlier attempts have used up."""

    attempts: int = 0
    failures: int = 0
    losses: int = 0

    def count(self, attempt: AttemptRecord) -> None:
        self.attempts = attempt.number
        self.failures += attempt.charged and attempt.state == "failed"
        self.losses += attempt.charged and attempt.state == "lost"


class TaskQueue:
    """A subjob's positions, longest first, each with its base duration."""

    __slots__ = ("_bases", "_by_position", "_positions", "_taken")

    def __init__(self, positions: list[int], bases: list[float]) -> None:
        self._positions, self._bases = array("q", positions), array("d", bases)
        self._by_position: array[float] | None = None
        self._taken = 0

    def hand_out(self, returned: list[int]) -> Iterator[tuple[int, float]]:
        """Those that came back, then the rest. Each is given once, so stop at any point."""
        if returned and self._by_position is None:
            pairs = sorted(zip(self._positions, self._bases, strict=True))
            self._by_position = array("d", (base for _, base in pairs))
        while returned and self._by_position:
            position = returned.pop()
            yield position, self._by_position[position]
        while self._taken < len(self._positions):
            self._taken += 1
            yield self._positions[self._taken - 1], self._bases[self._taken - 1]


class Job:
    __slots__ = ("record", "stopping", "subjobs")

    def __init__(self, record: JobRecord) -> None:
        self.record = record
        self.subjobs = [Subjob(self, subjob) for subjob in record.subjobs]
        self.stopping = False  # it has ended early, and its attempts are being killed

    @property
    def at_rest(self) -> bool:
        return not any(subjob.queued or subjob.running for subjob in self.subjobs)

    def for_planning(self) -> NewJob:
        job, origin = self.record, self.record.submitted_at
        subjobs = [subjob.for_planning() for subjob in self.subjobs if subjob.stages]
        due = None if job.due is None else origin + job.due
        return NewJob(job.id, job.batch_id, job.weight, origin, origin + job.release, due, subjobs)

    def counts(self, settled_at: float | None) -> JobCounts:
        job = self.record
        done = sum(subjob.tasks_done for subjob in job.subjobs)
        failed = sum(subjob.tasks_failed for subjob in job.subjobs)
        outcome = job.state, job.finished_at, job.error
        return JobCounts(*outcome, done, failed, job.started_at, settled_at, job.id)


class Subjob:
    """Tasks are known by position, which counts those that were pending when it was read."""

    __slots__ = (
        "job",
        "queue",
        "record",
        "release_at",
        "returned",
        "running",
        "stages",
        "tally",
        "tries",
        "work_queued",
    )

    def __init__(self, job: Job, record: SubjobRecord) -> None:
        self.job, self.record = job, record
        self.release_at = job.record.submitted_at + record.release
        self.stages = bytearray(len(record.numbers))
        self.tally = [len(record.numbers), 0, 0, 0, 0]  # tasks at each stage
        self.work_queued = sum(filter(None, record.durations), 0.0)
        self.running: dict[int, AttemptRecord] = {}
        self.tries: dict[int, Tries] = {}
        self.queue: TaskQueue | None = None  # made when its first task is loaded
        self.returned: list[int] = []  # positions that are waiting again

    @property
    def queued(self) -> int:
        tally = self.tally
        return 0 if self.job.stopping else tally[0] + tally[1] + tally[2]

    def position(self, task: int) -> int | None:
        numbers = self.record.numbers
        position = bisect_left(numbers, task)
        return position if position < len(numbers) and numbers[position] == task else None

    def move(self, position: int, stage: Stage) -> None:
        before = self.stages[position]
        self.stages[position] = stage
        self.tally[before] -= 1
        self.tally[stage] += 1
        if change := (stage < Stage.RUNNING) - (before < Stage.RUNNING):
            self.work_queued += change * (self.record.durations[position] or 0.0)

    def next_attempt(self, position: int) -> int:
        tries = self.tries.get(position)
        return tries.attempts + 1 if tries else 1

    def for_planning(self) -> NewSubjob:
        record = self.record
        kinds = [action.kind for action in record.actions]
        labels = kinds if any(kinds) else None
        return NewSubjob(record.id, record.cluster, self.release_at, record.durations, labels)

    def counts(self) -> SubjobCounts:
        record, queued = self.record, self.queued
        work = max(0.0, self.work_queued) if queued else 0.0
        tasks = queued, len(self.running), record.tasks_done, record.tasks_failed
        return SubjobCounts(*tasks, work, record.last_ended_at, record.id)
