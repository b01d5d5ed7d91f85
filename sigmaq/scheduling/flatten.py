"""From a workload to flat arrays."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain

import numpy as np

from sigmaq.errors import InputError
from sigmaq.model import Job, Subjob, Workload
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.pipelines.graph import Edges
from sigmaq.text.wording import quote


def flatten(workload: Workload) -> tuple[Instance, Ints]:
    """The workload's instance, and for each of its tasks the index that the task has in the file.

    Jobs, subjobs, clusters and machines keep the order in which they are written.
    """
    workload.require_clusters()
    jobs = workload.jobs
    parts = [(job, subjob) for job in jobs for subjob in job.subjobs]
    numbers = {cluster.name: number for number, cluster in enumerate(workload.clusters)}
    speeds = [cluster.machine_speeds for cluster in workload.clusters]
    durations = [_durations(job, subjob) for job, subjob in parts]

    first_task = _offsets(map(len, durations))
    first_subjob = _offsets(len(job.subjobs) for job in jobs)
    duration = _floats(chain.from_iterable(durations))
    owner = np.repeat(np.arange(len(parts)), np.diff(first_task))
    longest_first = np.lexsort((-duration, owner))
    speed = _floats(chain.from_iterable(speeds))
    instance = Instance(
        weight=_floats(job.weight for job in jobs),
        due=_floats(job.due or 0.0 for job in jobs),
        arrival=_floats(job.release for job in jobs),
        first_subjob=first_subjob,
        job=np.repeat(np.arange(len(jobs)), np.diff(first_subjob)),
        cluster=np.fromiter((numbers[subjob.cluster or ""] for _, subjob in parts), np.int64),
        release=_floats(max(job.release, subjob.release) for job, subjob in parts),
        first_task=first_task,
        duration=duration[longest_first],
        first_machine=_offsets(map(len, speeds)),
        speed=speed,
        free_at=np.zeros_like(speed),
    )
    return instance, longest_first - first_task[owner]


def edges_of(jobs: Sequence[Job]) -> Edges | None:
    """The waits between the jobs, if there are any. Offline every job succeeds."""
    waits = [(parent, child) for child, job in enumerate(jobs) for parent in job.parents()]
    if not waits:
        return None
    numbers: dict[str | int, int] = {job.name: number for number, job in enumerate(jobs)}
    for parent, child in waits:
        if parent not in numbers:
            raise InputError(
                f"job {quote(jobs[child].name)} waits for the job with id {parent}, but only a "
                "coordinator knows ids: name a job of this workload, or use `sigmaq submit`"
            )
    return Edges(
        parent=np.fromiter((numbers[parent] for parent, _ in waits), np.int64),
        child=np.fromiter((child for _, child in waits), np.int64),
    )


def _floats(values: Iterable[float | None]) -> Floats:
    return np.fromiter(values, np.float64)


def _offsets(sizes: Iterable[int]) -> Ints:
    return np.fromiter(accumulate(sizes, initial=0), np.int64)


def _durations(job: Job, subjob: Subjob) -> list[float | None]:
    if set(map(type, subjob.tasks)) == {float}:  # most large files; there is nothing to expand
        return subjob.tasks  # type: ignore[return-value]
    durations = subjob.durations()
    place = f"job {job.name!r} on cluster {subjob.cluster!r}"
    if not durations:
        raise InputError(f"{place} has no tasks: add one, or remove the subjob")
    if None in durations:
        raise InputError(
            f"{place}: task {durations.index(None)} has no duration, and planning offline needs "
            "one for every task. Add an estimate, or use `sigmaq run`, which learns durations"
        )
    return durations
