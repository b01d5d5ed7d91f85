"""From a workload to flat arrays."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from sigmaq.errors import InputError
from sigmaq.model import Cluster, Job, Subjob, Workload
from sigmaq.model.room import Room
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import spell_sites
from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.pipelines.graph import Edges
from sigmaq.text.wording import quote


class Flat(NamedTuple):
    instance: Instance
    demands: Demands | None  # None if all tasks are pinned and plain
    position: Ints  # by subjob: which of its job's subjobs, as written, it is a part of
    task_index: Ints  # by task: its index in that subjob


class _Parts:
    """The workload's subjobs, split by shape. Those that are pinned and plain cost the least."""

    def __init__(self, workload: Workload) -> None:
        self.count: list[int] = []  # by job
        self.position: list[int] = []
        self.release: list[float] = []
        self.durations: list[Sequence[float | None]] = []
        self.first_site: list[str] = []
        self.needs: dict[int, tuple[Shape, Sequence[str]]] = {}  # by part, if movable or wide
        self.indices: dict[int, Sequence[int]] = {}  # by part, if it is not a whole subjob
        self._room = Room(workload.clusters)
        for job in workload.jobs:
            before = len(self.position)
            for position, subjob in enumerate(job.subjobs):
                if subjob.cluster is not None and set(map(type, subjob.tasks)) == {float}:
                    self._add(position, subjob, subjob.cluster, subjob.tasks)  # type: ignore[arg-type]
                else:
                    self._split(job, position, subjob)
            self.count.append(len(self.position) - before)

    def _split(self, job: Job, position: int, subjob: Subjob) -> None:
        durations = _durations(job, subjob)
        for part in subjob.parts():
            sites = self._room.sites(job, subjob, part)
            if part.shape != PLAIN or len(sites) > 1:
                self.needs[len(self.position)] = part.shape, sites
            if len(part.tasks) == len(durations):
                self._add(position, subjob, sites[0], durations)
            else:
                self.indices[len(self.position)] = part.tasks
                self._add(position, subjob, sites[0], [durations[task] for task in part.tasks])

    def _add(
        self, position: int, subjob: Subjob, site: str, durations: Sequence[float | None]
    ) -> None:
        self.position.append(position)
        self.release.append(subjob.release)
        self.durations.append(durations)
        self.first_site.append(site)


def flatten(workload: Workload) -> Flat:
    """Jobs, subjobs, clusters and machines keep the order in which they are written.

    Raises InputError if a task has no duration, or fits no host at any of its sites.
    """
    workload.require_clusters()
    jobs, parts = workload.jobs, _Parts(workload)
    numbers = {cluster.name: number for number, cluster in enumerate(workload.clusters)}
    speeds = [cluster.machine_speeds for cluster in workload.clusters]

    first_task = _offsets(map(len, parts.durations))
    job = np.repeat(np.arange(len(jobs)), parts.count)
    duration = _floats(chain.from_iterable(parts.durations))
    owner = np.repeat(np.arange(len(job)), np.diff(first_task))
    longest_first = np.lexsort((-duration, owner))
    index = np.arange(len(owner)) - first_task[owner]
    for part, indices in parts.indices.items():
        index[first_task[part] : first_task[part + 1]] = indices
    arrival = _floats(job.release for job in jobs)
    speed = _floats(chain.from_iterable(speeds))
    instance = Instance(
        weight=_floats(job.weight for job in jobs),
        due=_floats(job.due or 0.0 for job in jobs),
        arrival=arrival,
        first_subjob=_offsets(parts.count),
        job=job,
        cluster=_ints(map(numbers.__getitem__, parts.first_site)),
        release=np.maximum(arrival[job], _floats(parts.release)),
        first_task=first_task,
        duration=duration[longest_first],
        first_machine=_offsets(map(len, speeds)),
        speed=speed,
        free_at=np.zeros_like(speed),
    )
    needed = parts.needs or _meets_itself(instance)
    demands = _demands(parts, workload.clusters, numbers) if needed else None
    return Flat(instance, demands, _ints(parts.position), index[longest_first])


def _meets_itself(instance: Instance) -> bool:
    """Whether a job has two subjobs at a cluster, as an `any_of` with one site allows."""
    pairs = np.sort(instance.job * len(instance.first_machine) + instance.cluster)
    return not np.diff(pairs).all()


def _demands(parts: _Parts, clusters: Sequence[Cluster], numbers: dict[str, int]) -> Demands:
    needs = [parts.needs.get(part) or (PLAIN, [at]) for part, at in enumerate(parts.first_site)]
    hosts = [host for cluster in clusters for host in cluster.capacities()]
    return Demands(
        first_site=_offsets(len(sites) for _, sites in needs),
        site=_ints(numbers[site] for _, sites in needs for site in sites),
        cpus=_ints(shape.cpus for shape, _ in needs),
        memory=_ints(shape.memory for shape, _ in needs),
        gpus=_ints(shape.gpus for shape, _ in needs),
        host=np.arange(len(hosts)).repeat([len(host.machines) for host in hosts]),
        host_memory=_floats(host.memory for host in hosts),
        host_gpus=_ints(host.gpus for host in hosts),
    )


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


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.int64)


def _offsets(sizes: Iterable[int]) -> Ints:
    return _ints(accumulate(sizes, initial=0))


def _durations(job: Job, subjob: Subjob) -> list[float | None]:
    durations = subjob.durations()
    where = spell_sites(subjob.sites) if subjob.cluster is None else f"cluster {subjob.cluster!r}"
    place = f"job {job.name!r} on {where}"
    if not durations:
        raise InputError(f"{place} has no tasks: add one, or remove the subjob")
    if None in durations:
        raise InputError(
            f"{place}: task {durations.index(None)} has no duration, and planning offline needs "
            "one for every task. Add an estimate, or use `sigmaq run`, which learns durations"
        )
    return durations
