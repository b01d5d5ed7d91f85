"""A submitted workload as rows of the tables."""

from collections.abc import Iterator, Mapping
from itertools import count, repeat
from typing import Any, NamedTuple

import orjson

from sigmaq import model
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import Part
from sigmaq.model.submission import Submission, parcels_of
from sigmaq.model.task import shape_of
from sigmaq_db import stored_bytes
from sigmaq_db.counters import Ids
from sigmaq_db.parcels import Shipment
from sigmaq_db.pipelines.graph import Edge
from sigmaq_db.rows import ActionRow, JobRow, SubjobRow
from sigmaq_db.sites import pinned_to, stored_any_of

_ACTION_FIELDS = (
    *("command", "call", "args", "kwargs", "env", "cwd", "timeout", "grace", "executor"),
    *("cpus", "memory"),
)
_UNSET: tuple[object, ...] = (None, [], {})  # 0 is a value, so it is stored.


class _Numbered(NamedTuple):
    ids: dict[Shape, int]  # Each part of the subjob is stored under an id of its own.
    subjob: model.Subjob
    job: model.Job


class SubmissionRows:
    """The rows that store one workload. `parts` has each subjob's parts, in workload order.

    Tasks and actions are generated as they are asked for, since there may be millions.
    `shipment` and `size` are complete only once `actions` has been read to its end.
    """

    def __init__(self, workload: Submission, parts: list[list[Part]], ids: Ids) -> None:
        self.batch = ids.batch
        self.jobs: list[JobRow] = []
        self.subjobs: list[SubjobRow] = []
        self.edges: list[Edge] = []
        self.shipment = Shipment(workload.contents)
        self._action_bytes = 0
        self._job_ids = {job.name: id for id, job in enumerate(workload.jobs, ids.first_job)}
        self._numbered: list[_Numbered] = []
        remaining_parts, subjob_ids = iter(parts), count(ids.first_subjob)
        for job in workload.jobs:
            self._add_job(job, remaining_parts, subjob_ids)

    @property
    def size(self) -> int:
        """The bytes that the batch counts for under `--max-stored`, apart from its parcels."""
        return stored_bytes.of_batch(self.jobs, self.subjobs, len(self.edges), self._action_bytes)

    def actions(self) -> Iterator[ActionRow]:
        for ids, subjob, job in self._numbered:
            for number, task in enumerate(subjob.tasks):
                if not isinstance(task, float):
                    action = _action(task, job, self._job_ids)
                    spec = self.shipment.spec(self._job_ids[job.name], action)
                    kind = model.history_label(task)
                    self._action_bytes += stored_bytes.size_of(spec, kind)
                    yield ActionRow(ids[shape_of(task)], number, spec, kind, task.retries)

    def tasks(self) -> Iterator[tuple[Any, ...]]:
        """Yield the rows of `tasks` as plain tuples, which are quicker to make than named ones."""
        for ids, subjob, _ in self._numbered:
            index, plain = 0, ids.get(PLAIN)
            for action, task in enumerate(subjob.tasks):
                if isinstance(task, float):
                    yield plain, index, task, None, "pending"
                    index += 1
                else:
                    yield from zip(
                        repeat(ids[shape_of(task)]),
                        range(index, index + task.count),
                        repeat(task.duration),
                        repeat(action),
                        repeat("pending"),
                    )
                    index += task.count

    def _add_job(
        self, job: model.Job, parts: Iterator[list[Part]], subjob_ids: Iterator[int]
    ) -> None:
        job_id = self._job_ids[job.name]
        for digest in parcels_of(job):
            self.shipment.need(job_id, digest)
        for position, subjob in enumerate(job.subjobs):
            its_parts = next(parts)
            numbered = _Numbered({part.shape: next(subjob_ids) for part in its_parts}, subjob, job)
            self._numbered.append(numbered)
            self.subjobs += _subjob_rows(numbered, its_parts, job_id, position)
        parents = job.parents()
        self.edges += [
            Edge(job_id, _id_of(parent, self._job_ids), needs_success)
            for parent, needs_success in parents.items()
        ]
        self.jobs.append(
            JobRow(
                id=job_id,
                batch_id=self.batch,
                name=job.name,
                weight=job.weight,
                release=job.release,
                due=job.due,
                fail_fast=job.fail_fast,
                tasks_total=sum(subjob.task_count for subjob in job.subjobs),
                waiting_for=sum(isinstance(parent, str) for parent in parents),
            )
        )


def content_bytes(workload: Submission) -> int:
    """About how much the workload's parcels and the fields of its tasks amount to."""
    tasks = (task for job in workload.jobs for subjob in job.subjobs for task in subjob.tasks)
    fields = (
        (task.command, task.args, task.kwargs, task.env, task.cwd, task.inputs)
        for task in tasks
        if not isinstance(task, float)
    )
    return sum(map(len, workload.contents.values())) + sum(map(len, map(orjson.dumps, fields)))


def _id_of(parent: str | int, job_ids: Mapping[str, int]) -> int:
    return parent if isinstance(parent, int) else job_ids[parent]


def _subjob_rows(
    numbered: _Numbered, parts: list[Part], job_id: int, position: int
) -> Iterator[SubjobRow]:
    ids, subjob, job = numbered
    durations = subjob.durations()
    for part in parts:
        yield SubjobRow(
            id=ids[part.shape],
            job_id=job_id,
            cluster=pinned_to(subjob.sites),
            release=max(job.release, subjob.release),
            task_count=len(durations),
            tasks_queued=len(part.tasks),
            work_queued=sum(filter(None, part.among(durations)), 0.0),
            position=position,
            any_of=stored_any_of(subjob.any_of),
            cpus=part.shape.cpus,
            memory=part.shape.memory,
            gpus=part.shape.gpus,
        )


def _action(task: model.Task, job: model.Job, job_ids: Mapping[str, int]) -> dict[str, Any]:
    action = {
        name: value for name in _ACTION_FIELDS if (value := getattr(task, name)) not in _UNSET
    }
    if task.gpus:
        action["gpus"] = task.gpus
    if task.command or task.call:
        if job.files:
            (action["files"],) = job.files
        if task.inputs:
            action["inputs"] = {name: _id_of(each, job_ids) for name, each in task.inputs.items()}
    return action
