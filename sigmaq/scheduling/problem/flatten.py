"""The conversion of a workload into a `Problem`."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.errors import InputError
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.model import Cluster, Job, Subjob, Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.model.room import Room
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import parts_of, spell_sites
from sigmaq.scheduling.problem.graph import Edges
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.text.wording import quote


class Flat(NamedTuple):
    """A problem, and the indices that lead from its subjobs and tasks back to the workload's."""

    problem: Problem
    position: Ints  # Each subjob comes from the written subjob at this position in its job.
    task_index: Ints  # Each task has this index in that written subjob.


class _Parts(NamedTuple):
    """The workload's subjobs, split into parts whose tasks need the same CPUs, memory and GPUs."""

    written: Ints  # Each part comes from this subjob, counted across all jobs.
    first_site: Ints
    first_task: Ints
    duration: Floats  # The tasks are in the order written.
    demands: dict[int, tuple[Shape, list[int]]]  # A movable or wide part has a shape and sites.
    indices: dict[int, Sequence[int]]  # A part of a split subjob lists its tasks' indices.


def flatten(workload: Workload) -> Flat:
    """Jobs, subjobs, clusters and machines keep the order in which they are written.

    Raises InputError if a task has no duration, or fits no host at any of its sites.
    """
    jobs = workload.jobs
    by_job = _column(jobs, "subjobs")
    subjobs, first_written = list(chain.from_iterable(by_job)), _offsets(map(len, by_job))
    numbers = {cluster.name: number for number, cluster in enumerate(workload.clusters)}
    plain = _plain_parts(subjobs, numbers)
    parts = plain or _split(workload, numbers)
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
    demanding = not plain and (parts.demands or _has_two_subjobs_at_a_cluster(instance))
    may_wait = not plain or any(_column(jobs, "after")) or any(_column(jobs, "after_any"))
    problem = Problem(
        instance,
        demands=_demands(parts, workload.clusters) if demanding else None,
        edges=edges_of(jobs) if may_wait else None,
    )
    return Flat(
        problem=problem,
        position=parts.written - first_written[job],
        task_index=index[longest_first],
    )


def _plain_parts(subjobs: list[Subjob], numbers: dict[str, int]) -> _Parts | None:
    """Convert quickly if all tasks are bare durations at one cluster, or else return None."""
    tasks = _column(subjobs, "tasks")
    try:
        cluster = _ints(map(numbers.__getitem__, _column(subjobs, "cluster")))
        duration = _floats(chain.from_iterable(tasks))
    except (KeyError, TypeError):
        return None
    first_task = _offsets(map(len, tasks))
    parts = _Parts(np.arange(len(tasks)), cluster, first_task, duration, demands={}, indices={})
    return parts if np.diff(first_task).all() else None


def _split(workload: Workload, numbers: dict[str, int]) -> _Parts:
    workload.require_clusters()
    room = Room(workload.clusters)
    written: list[int] = []
    first_site: list[int] = []
    durations: list[list[float | None]] = []
    demands: dict[int, tuple[Shape, list[int]]] = {}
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
                demands[len(written)] = part.shape, sites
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
        demands=demands,
        indices=indices,
    )


def _states_a_shape(subjob: Subjob) -> bool:
    for task in subjob.tasks:
        if not isinstance(task, float) and (task.cpus or task.memory or task.gpus):
            return True
    return False


def _longest_first(duration: Floats, first_task: Ints) -> Ints:
    """Sort each subjob's tasks. Subjobs of one size are sorted together, as one matrix."""
    order, sizes = np.arange(len(duration)), np.diff(first_task)
    for size in np.bincount(sizes).nonzero()[0]:
        if size > 1:
            first = first_task[:-1][sizes == size, None]
            tasks = first + np.arange(size)
            order[tasks] = first + (-duration[tasks]).argsort(axis=1, kind="stable")
    return order


def _has_two_subjobs_at_a_cluster(instance: Instance) -> bool:
    """An `any_of` with one site can give a job two subjobs at a cluster, which is not plain."""
    pairs = np.sort(instance.job * len(instance.first_machine) + instance.cluster)
    return not np.diff(pairs).all()


def _demands(parts: _Parts, clusters: Sequence[Cluster]) -> Demands:
    first_sites = parts.first_site.tolist()
    demands = [parts.demands.get(part) or (PLAIN, [site]) for part, site in enumerate(first_sites)]
    hosts = [host for cluster in clusters for host in capacities_of(cluster)]
    return Demands(
        first_site=_offsets(len(sites) for _, sites in demands),
        site=_ints(site for _, sites in demands for site in sites),
        cpus=_ints(shape.cpus for shape, _ in demands),
        memory=_ints(shape.memory for shape, _ in demands),
        gpus=_ints(shape.gpus for shape, _ in demands),
        host=np.arange(len(hosts)).repeat([len(host.machines) for host in hosts]),
        host_memory=_floats(host.memory for host in hosts),
        host_gpus=_ints(host.gpus for host in hosts),
    )


def edges_of(jobs: Sequence[Job]) -> Edges | None:
    """Return the dependencies, if any. Offline, `after_any` is `after`, as every job succeeds."""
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
