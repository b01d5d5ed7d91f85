"""The work that is left at one moment, as the planner reads it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.account import Funds
from sigmaq.backlog.arrivals import Recent
from sigmaq.backlog.columns import copied
from sigmaq.backlog.distant import Distant
from sigmaq.backlog.estimates import Estimates
from sigmaq.backlog.fleet import Fleet, Machines, Running
from sigmaq.backlog.shaped import Listed, Shaped, listed, shapes_of
from sigmaq.backlog.tables import Tables
from sigmaq.backlog.users import Sharing
from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, greatest
from sigmaq.scheduling.placement.dispatching import RunningUse
from sigmaq.scheduling.problem.graph import Edges
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.problem import Problem


class OpenJobs(NamedTuple):
    """By open job, whether or not it has pending tasks. Times are on the caller's clock."""

    key: Ints
    batch: Ints
    weight: Floats
    submitted: Floats
    release: Floats
    due: Floats  # -inf for none
    busy_for: Floats  # seconds until its running tasks end


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`pending` holds the pending tasks and the clusters that they wait at, with `now` as 0.

    Its jobs are those with pending tasks or, while any job waits for another, all open jobs.
    Orders are made for `instance`, which has the same jobs, clusters and machines.
    """

    now: float
    pending: Instance
    shaped: Shaped | None  # None if each job has at most one plain subjob at a cluster, and no more
    jobs: OpenJobs
    machines: Machines
    job_rows: Ints  # by the instance's job: its place in `jobs`
    subjob_keys: Ints  # by pending subjob
    subjob_rows: Ints  # by pending subjob: its row in `Tables`, until those change
    scales: Floats  # by pending subjob
    mixed: NDArray[np.bool_]  # by pending subjob: whether its tasks have several labels
    clusters: Ints  # by the instance's cluster: its number in `machines`
    machine_rows: Ints  # by the instance's machine: its place in `machines`
    running_grade: Ints  # by the instance's machine
    untouched: bool  # no task of any open job has started
    recent: Recent | None
    funds: Funds
    edges: Edges | None  # between the instance's jobs
    sharing: Sharing | None = None  # under fair share, while several users have pending tasks
    distant: Distant | None = None  # the open jobs that it leaves out, if it was asked to

    @cached_property
    def instance(self) -> Instance:
        """The pending tasks, or their proxy."""
        return self.shaped.proxy.instance if self.shaped else self.pending

    @cached_property
    def pipelines(self) -> Problem | None:
        if self.edges is None:
            return None
        return Problem(self.instance, self.edges, self.jobs.busy_for[self.job_rows])

    @cached_property
    def stalled(self) -> NDArray[np.bool_]:
        """By the instance's job: whether it, or a job above it, waits at an offline cluster."""
        instance, offline = self.pending, ~self.machines.online[self.clusters]
        stalled = np.zeros(len(instance.weight), bool)
        stalled[instance.job[offline[instance.cluster]]] = True
        if self.pipelines and stalled.any():
            return self.pipelines.graph.down(stalled) > 0
        return stalled


def take_snapshot(
    tables: Tables,
    fleet: Fleet,
    running: Running,
    estimates: Estimates,
    recent: Recent | None,
    funds: Funds,
    now: float,
    is_open: NDArray[np.bool_],
) -> Snapshot:
    """Build a snapshot of the jobs whose rows are true in `is_open`."""
    subjobs, table, machines = tables.subjobs, tables.jobs, fleet.machines()
    open_rows = is_open.nonzero()[0]
    job_row = copied(subjobs.job)
    owner = (is_open.cumsum() - 1)[job_row]

    left = running.start + estimates.seconds - now
    busy_for = greatest(owner[running.subjob], left, len(open_rows))
    columns = (table.key, table.batch, table.weight, table.submitted, table.release, table.due)
    jobs = OpenJobs._make([*(copied(column)[open_rows] for column in columns), busy_for])

    # The spare last entry takes the tasks of machines that have left.
    free_at, grade = np.zeros(len(machines.speed) + 1), np.zeros(len(machines.speed) + 1, np.int64)
    free_at[running.machine] = np.maximum(left, 0.0)
    grade[running.machine] = running.grade
    if len(running.fellow):
        free_at[running.fellow] = np.maximum(left[running.fellow_task], 0.0)
        grade[running.fellow] = running.grade[running.fellow_task]

    pending = copied(subjobs.pending)
    rows = (is_open[job_row] & (pending > 0)).nonzero()[0]
    first_task = np.zeros(len(rows) + 1, np.int64)
    pending[rows].cumsum(out=first_task[1:])
    duration = tables.pending_bases(rows)
    duration *= estimates.scale[rows].repeat(pending[rows])
    edges = _open_edges(tables, is_open)
    if edges is None:
        job_rows, first_subjob = _runs(owner[rows])
    else:
        job_rows = np.arange(len(open_rows))
        first_subjob = owner[rows].searchsorted(np.arange(len(open_rows) + 1))
    need = copied(subjobs.need)[rows]
    cluster, reaches = copied(tables.needs.home)[need], None
    wanted = np.zeros(len(machines.names), bool)
    if tables.only_simple or _all_simple(tables, need, owner[rows], cluster):
        wanted[cluster] = True
    else:
        reaches = _Reaches.of(tables, fleet, need)
        cluster = reaches.planned.cluster[reaches.planned.first[:-1]]
        wanted[reaches.planned.cluster] = True
    clusters, machine_rows = wanted.nonzero()[0], wanted[machines.cluster].nonzero()[0]
    first_machine = np.zeros(len(clusters) + 1, np.int64)
    machines.sizes[clusters].cumsum(out=first_machine[1:])

    instance = Instance(
        weight=jobs.weight[job_rows],
        due=np.maximum(jobs.due[job_rows] - now, 0.0),
        arrival=jobs.release[job_rows] - now,
        first_subjob=first_subjob,
        job=job_rows.searchsorted(owner[rows]),
        cluster=clusters.searchsorted(cluster),
        release=np.maximum(copied(subjobs.release)[rows] - now, 0.0),
        first_task=first_task,
        duration=duration,
        first_machine=first_machine,
        speed=machines.speed[machine_rows],
        free_at=free_at[machine_rows],
    )
    return Snapshot(
        now=now,
        pending=instance,
        shaped=reaches and _shaped(instance, reaches, tables, running, machines, machine_rows),
        jobs=jobs,
        machines=machines,
        job_rows=job_rows,
        subjob_keys=copied(subjobs.key)[rows],
        subjob_rows=rows,
        scales=estimates.scale[rows],
        mixed=copied(subjobs.mixed).view(bool)[rows],
        clusters=clusters,
        machine_rows=machine_rows,
        running_grade=grade[machine_rows],
        untouched=len(duration) == tables.open_tasks,
        recent=recent,
        funds=funds,
        edges=edges,
    )


class _Reaches(NamedTuple):
    """The clusters and the shape of each pending subjob."""

    planned: Listed
    others: Listed
    shapes: Ints  # rows of CPUs, memory and GPUs

    @classmethod
    def of(cls, tables: Tables, fleet: Fleet, need: Ints) -> "_Reaches":
        distinct, which = np.unique(need, return_inverse=True)
        reaches = [fleet.reach(tables.need_list[row]) for row in distinct.tolist()]
        return cls(
            planned=listed([reach.planned for reach in reaches]).of(which),
            others=listed([reach.others for reach in reaches]).of(which),
            shapes=shapes_of(reaches).take(which, axis=1),
        )


def _all_simple(tables: Tables, need: Ints, job: Ints, cluster: Ints) -> bool:
    """Whether these subjobs are pinned and plain, and no job has two at a cluster."""
    if not copied(tables.needs.simple)[need].all():
        return False
    return bool(np.diff(np.sort((job << 32) + cluster)).all())


def _shaped(
    instance: Instance,
    reaches: _Reaches,
    tables: Tables,
    running: Running,
    machines: Machines,
    machine_rows: Ints,
) -> Shaped:
    clusters = machines.cluster[machine_rows[instance.first_machine[:-1]]]
    hosts, host = np.unique(machines.host[machine_rows], return_inverse=True)
    cpus, memory, gpus = reaches.shapes
    demands = Demands(
        first_site=reaches.planned.first,
        site=clusters.searchsorted(reaches.planned.cluster),
        cpus=cpus,
        memory=memory,
        gpus=gpus,
        host=host,
        host_memory=machines.host_memory[hosts],
        host_gpus=machines.host_gpus[hosts],
    )
    held, need = np.zeros((2, len(machines.speed) + 1)), copied(tables.subjobs.need)[running.subjob]
    held[0, running.machine] = copied(tables.needs.memory)[need]
    held[1, running.machine] = copied(tables.needs.gpus)[need]
    never = np.full(len(cpus), np.inf)
    return Shaped(
        instance, demands, RunningUse(*held[:, machine_rows]), reaches.others, aged_since=never
    )


def _open_edges(tables: Tables, is_open: NDArray[np.bool_]) -> Edges | None:
    if not tables.waits.child:
        return None
    edges = Edges(copied(tables.waits.parent), copied(tables.waits.child)).among(is_open)
    return edges if len(edges.child) else None


def _runs(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values of a sorted array, and where each begins, followed by the end."""
    edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=edge[1:-1])
    first = edge.nonzero()[0]
    return values[first[:-1]], first
