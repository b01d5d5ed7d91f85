"""Unsettled jobs and their tasks, in memory."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq_coordinator.state.health import Label
from sigmaq_coordinator.state.needs import Needs
from sigmaq_db.open_work import AttemptRecord, JobRecord, SubjobRecord
from sigmaq_db.progress import JobCounts, SubjobCounts


class Stage(IntEnum):
    """Where a task is. All but the last two are `pending` with no running attempt in SQL."""

    WAITING = 0  # may be loaded into Redis
    LOADED = 1
    HELD = 2  # backing off before its next attempt
    # A worker has prefetched the task, or held it in an earlier epoch, and has yet to report on it.
    OWED = 3
    RUNNING = 4
    ENDED = 5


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

    def __init__(self, positions: "array[int]", bases: "array[float]") -> None:
        self._positions = positions
        self._bases = bases
        self._by_position: array[float] | None = None
        self._taken = 0

    @property
    def longest(self) -> float:
        return self._bases[0]

    def hand_out(self, returned: list[int]) -> Iterator[tuple[int, float]]:
        """Yield returned tasks, then the rest. Each comes once, so the caller may stop early."""
        if returned and self._by_position is None:
            by_position = np.empty(len(self._bases))
            by_position[self._positions] = self._bases
            self._by_position = array("d", by_position.tobytes())
        while returned and self._by_position:
            position = returned.pop()
            yield position, self._by_position[position]
        while self._taken < len(self._positions):
            self._taken += 1
            yield self._positions[self._taken - 1], self._bases[self._taken - 1]

    def among(self, wanted: NDArray[np.bool_]) -> Iterator[tuple[int, float]]:
        """Yield the tasks whose positions are `wanted`. `hand_out` will still yield them too."""
        for index in wanted[self._positions].nonzero()[0]:
            yield self._positions[index], self._bases[index]


class Job:
    __slots__ = ("record", "stopping", "subjobs")

    def __init__(self, record: JobRecord) -> None:
        self.record = record
        self.subjobs = [Subjob(self, subjob) for subjob in record.subjobs]
        self.stopping = False  # it has ended early, and its attempts are being killed

    @property
    def at_rest(self) -> bool:
        return not any(subjob.queued or subjob.may_be_running for subjob in self.subjobs)

    def for_planning(self) -> NewJob:
        job, origin = self.record, self.record.submitted_at
        subjobs = [subjob.for_planning() for subjob in self.subjobs if subjob.stages]
        due = None if job.due is None else origin + job.due
        return NewJob(
            key=job.id,
            batch=job.batch_id,
            weight=job.weight,
            submitted=origin,
            release=origin + job.release,
            due=due,
            subjobs=subjobs,
            parents=job.parents,
            user=job.submitted_by,
        )

    def counts(self, settled_at: float | None) -> JobCounts:
        job = self.record
        return JobCounts(
            state=job.state,
            finished_at=job.finished_at,
            error=job.error,
            tasks_done=sum(subjob.tasks_done for subjob in job.subjobs),
            tasks_failed=sum(subjob.tasks_failed for subjob in job.subjobs),
            started_at=job.started_at,
            settled_at=settled_at,
            id=job.id,
        )


class Subjob:
    """A subjob's tasks and their stages.

    A task's position is its index among the tasks that were pending when the subjob was read.
    """

    __slots__ = (
        "_largest_action",
        "_needs",
        "job",
        "owed",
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
        self.job = job
        self.record = record
        self.release_at = job.record.submitted_at + record.release
        self.stages = bytearray(len(record.numbers))
        self.tally = [len(record.numbers)] + [0] * (len(Stage) - 1)  # tasks at each stage
        self.work_queued = sum(filter(None, record.durations), 0.0)
        self.running: dict[int, AttemptRecord] = {}
        self.owed: dict[int, str] = {}  # the worker that holds each task
        self.tries: dict[int, Tries] = {}
        self.queue: TaskQueue | None = None  # made when a window first needs it
        self.returned: list[int] = []  # positions that are waiting again
        self._needs: Needs | None = None
        self._largest_action = 0

    @property
    def queued(self) -> int:
        return 0 if self.job.stopping else sum(self.tally[: Stage.RUNNING])

    @property
    def may_be_running(self) -> bool:
        return bool(self.running or self.owed)

    @property
    def is_movable(self) -> bool:
        return self.record.sites is None or len(self.record.sites) > 1

    def may_run_at(self, cluster: str) -> bool:
        return self.record.sites is None or cluster in self.record.sites

    @property
    def needs(self) -> Needs:
        if self._needs is None:
            self._needs = Needs(self.record.actions)
        return self._needs

    @property
    def largest_action(self) -> int:
        """The size of the largest action, in bytes."""
        if not self._largest_action:
            self._largest_action = max(len(each.spec) for each in self.record.actions.distinct)
        return self._largest_action

    def rewrite_actions(self, specs: Mapping[bytes, bytes]) -> None:
        """Replace the actions' specs. This must happen before any task is loaded into Redis."""
        actions = self.record.actions.distinct
        actions[:] = [old._replace(spec=specs.get(old.spec, old.spec)) for old in actions]

    def position(self, task: int) -> int | None:
        """Return the position of the task with this number, or None if it was not pending."""
        numbers = self.record.numbers
        if 0 <= task < len(numbers) and numbers[task] == task:  # all were pending, as is usual
            return task
        position = bisect_left(numbers, task)
        return position if position < len(numbers) and numbers[position] == task else None

    def move(self, position: int, stage: Stage) -> None:
        before = self.stages[position]
        self.stages[position] = stage
        if before == Stage.OWED:
            del self.owed[position]
        self.tally[before] -= 1
        self.tally[stage] += 1
        if change := (stage < Stage.RUNNING) - (before < Stage.RUNNING):
            self.work_queued += change * (self.record.durations[position] or 0.0)

    def for_planning(self) -> NewSubjob:
        record = self.record
        kinds = record.actions.kinds()
        return NewSubjob(
            record.id, record.sites, self.release_at, record.durations, kinds, record.shape
        )

    def counts(self) -> SubjobCounts:
        record, queued = self.record, self.queued
        return SubjobCounts(
            tasks_queued=queued,
            tasks_running=len(self.running),
            tasks_done=record.tasks_done,
            tasks_failed=record.tasks_failed,
            work_queued=max(0.0, self.work_queued) if queued else 0.0,
            last_ended_at=record.last_ended_at,
            id=record.id,
        )


class Task(NamedTuple):
    subjob: Subjob
    position: int

    @property
    def stage(self) -> int:
        return self.subjob.stages[self.position]

    @property
    def attempt(self) -> AttemptRecord:
        """The task's running attempt."""
        return self.subjob.running[self.position]

    @property
    def tries(self) -> Tries | None:
        return self.subjob.tries.get(self.position)

    @property
    def next_attempt(self) -> int:
        tries = self.subjob.tries.get(self.position)
        return tries.attempts + 1 if tries else 1

    @property
    def labels(self) -> tuple[Label, ...]:
        """The labels under which `Health` compares this task with others. Simulated tasks have
        none.
        """
        record = self.subjob.record
        if (kind := record.actions[self.position].kind) is None:
            return ()
        alike = record.sites, kind
        return (alike, record.id) if record.task_count > 1 else (alike,)

    def move(self, stage: Stage) -> None:
        self.subjob.move(self.position, stage)

    def wait_again(self) -> None:
        self.move(Stage.WAITING)
        self.subjob.returned.append(self.position)
