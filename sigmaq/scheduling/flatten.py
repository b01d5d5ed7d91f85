"""From a workload to flat arrays."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from sigmaq.errors import InputError
from sigmaq.model import Cluster, Job, Subjob, Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.model.room import Room
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import parts_of, spell_sites
from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.general.graph import Edges
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.text.wording import quote


class Flat(NamedTuple):
    instance: Instance
    demands: Demands | None  # None if all tasks are pinned and plain
    position: Ints  # by subjob: which of its job's subjobs, as written, it is a part of
    task_index: Ints  # by task: its index in that subjob
    edges: Edges | None


class _Parts(NamedTuple):
    """The workload's subjobs, split by shape."""

    written: Ints  # by part: its subjob, counted through all jobs
    first_site: Ints  # by part
    first_task: Ints  # by part
    duration: Floats  # by task, as written
    needs: dict[int, tuple[Shape, list[int]]]  # by part that is movable or wide: with its sites
    indices: dict[int, Sequence[int]]  # by part that is not a whole subjob: its tasks'


def flatten(workload: Workload) -> Flat:
    """Jobs, subjobs, clusters and machines keep the order in which they are written.

    Raises InputError if a task has no duration, or fits no host at any of its sites.
    """
    jobs = workload.jobs
    by_job = _column(jobs, "subjobs")
    subjobs, first_written = list(chain.from_iterable(by_job)), _offsets(map(len, by_job))
    numbers = {cluster.name: number for number, cluster in enumerate(workload.clusters)}
    bare = _bare(subjobs, numbers)
    parts = bare or _split(workload, numbers)
    job = np.arange(len(jobs)).repeat(np.diff(first_written))[parts.written]
    index = np.arange(len(parts.duration)) - parts.first_task[:-1].repeat(np.diff(parts.first_task))
    for part, indices in parts.indices.items():
        index[parts.first_task[part] : parts.first_task[part + 1]] = indices
    longest_first = _longest_first(parts.duration, parts.first_task)
    arrival = _floats(_column(jobs, "release"))
    speeds = [cluster.machine_speeds for cluster in workload.clusters]
    speed = _floats(chain.from_iterable(speeds))
    instance = Instance(
        weight=_floats(_column(jobs, "weight")),
        due=_floats(due or 0.0 for due in _column(jobs, "due")),
        arrival=arrival,
        first_subjob=parts.written.searchsorted(first_written),
        job=job,
        cluster=parts.first_site,
        release=np.maximum(arrival[job], _floats(_column(subjobs, "release"))[parts.written]),
        first_task=parts.first_task,
        duration=parts.duration[longest_first],
        first_machine=_offsets(map(len, speeds)),
        speed=speed,
        free_at=np.zeros_like(speed),
    )
    demanding = not bare and (parts.needs or _meets_itself(instance))
    may_wait = not bare or any(_column(jobs, "after")) or any(_column(jobs, "after_any"))
    return Flat(
        instance=instance,
        demands=_demands(parts, workload.clusters) if demanding else None,
        position=parts.written - first_written[job],
        task_index=index[longest_first],
        edges=edges_of(jobs) if may_wait else None,
    )


def _bare(subjobs: list[Subjob], numbers: dict[str, int]) -> _Parts | None:
    """Most large workloads have only pinned tasks that are numbers, and need no loop in Python."""
    tasks = _column(subjobs, "tasks")
    try:
        cluster = _ints(map(numbers.__getitem__, _column(subjobs, "cluster")))
        duration = _floats(chain.from_iterable(tasks))
    except (KeyError, TypeError):
        return None
    first_task = _offsets(map(len, tasks))
    parts = _Parts(np.arange(len(tasks)), cluster, first_task, duration, needs={}, indices={})
    return parts if np.diff(first_task).all() else None


def _split(workload: Workload, numbers: dict[str, int]) -> _Parts:
    workload.require_clusters()
    room = Room(workload.clusters)
    written: list[int] = []
    first_site: list[int] = []
    durations: list[list[float | None]] = []
    needs: dict[int, tuple[Shape, list[int]]] = {}
    indices: dict[int, Sequence[int]] = {}
    pairs = ((job, subjob) for job in workload.jobs for subjob in job.subjobs)
    for number, (job, subjob) in enumerate(pairs):
        every = _durations(job, subjob)
        if subjob.cluster is not None and not _states_a_shape(subjob):
            written.append(number)
            first_site.append(numbers[subjob.cluster])
            durations.append(every)
            continue
        for part in parts_of(subjob):
            sites = [numbers[site] for site in room.sites(job, subjob, part)]
            if part.shape != PLAIN or len(sites) > 1:
                needs[len(written)] = part.shape, sites
            if is_piece := len(part.tasks) < len(every):
                indices[len(written)] = part.tasks
            written.append(number)
            first_site.append(sites[0])
            durations.append([every[task] for task in part.tasks] if is_piece else every)
    return _Parts(
        written=_ints(written),
        first_site=_ints(first_site),
        first_task=_offsets(map(len, durations)),
        duration=_floats(chain.from_iterable(durations)),
        needs=needs,
        indices=indices,
    )


def _states_a_shape(subjob: Subjob) -> bool:
    for task in subjob.tasks:
        if not isinstance(task, float) and (task.cpus or task.memory or task.gpus):
            return True
    return False


def _longest_first(duration: Floats, first_task: Ints) -> Ints:
    """The tasks, sorted within each subjob. Subjobs of one size are the rows of one matrix."""
    order, sizes = np.arange(len(duration)), np.diff(first_task)
    for size in np.bincount(sizes).nonzero()[0]:
        if size > 1:
            first = first_task[:-1][sizes == size, None]
            tasks = first + np.arange(size)
            order[tasks] = first + (-duration[tasks]).argsort(axis=1, kind="stable")
    return order


def _meets_itself(instance: Instance) -> bool:
    """Whether a job has two subjobs at a cluster, as an `any_of` with one site allows."""
    pairs = np.sort(instance.job * len(instance.first_machine) + instance.cluster)
    return not np.diff(pairs).all()


def _demands(parts: _Parts, clusters: Sequence[Cluster]) -> Demands:
    first_sites = parts.first_site.tolist()
    needs = [parts.needs.get(part) or (PLAIN, [site]) for part, site in enumerate(first_sites)]
    hosts = [host for cluster in clusters for host in capacities_of(cluster)]
    return Demands(
        first_site=_offsets(len(sites) for _, sites in needs),
        site=_ints(site for _, sites in needs for site in sites),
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


def _column(models: Sequence[Job] | Sequence[Subjob], field: str) -> list[Any]:
    return list(map(itemgetter(field), map(vars, models)))


def _floats(values: Iterable[float | None]) -> Floats:
    return np.fromiter(values, np.float64)


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.int64)


def _offsets(sizes: Iterable[int]) -> Ints:
    return np.append(0, _ints(sizes).cumsum())


def _durations(job: Job, subjob: Subjob) -> list[float | None]:
    durations = subjob.durations()
    if durations and None not in durations:
        return durations
    where = spell_sites(subjob.sites) if subjob.cluster is None else f"cluster {subjob.cluster!r}"
    place = f"job {job.name!r} on {where}"
    if not durations:
        raise InputError(f"{place} has no tasks: add one, or remove the subjob")
    raise InputError(
        f"{place}: task {durations.index(None)} has no duration, and planning offline needs "
        "one for every task. Add an estimate, or use `sigmaq run`, which learns durations"
    )
