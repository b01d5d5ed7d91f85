"""What keeps tasks waiting until someone acts: a cluster's state, or their size or length."""

import math
import shlex
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from sigmaq.model import Workload
from sigmaq.model.shapes import PLAIN
from sigmaq.model.subjob import Sites, spell_sites
from sigmaq.model.task import shape_of
from sigmaq_coordinator.explain.room import WorkerResources, too_large, worker_flags
from sigmaq_coordinator.explain.wait_reasons import WaitReason, at_any_of
from sigmaq_db import audit
from sigmaq_db.database import Connection
from sigmaq_db.queries import waiting, workers
from sigmaq_db.queries.waiting import Demand
from sigmaq_db.reading import Ranges
from sigmaq_db.sites import pinned_to
from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS

# Messages about wide or movable tasks are limited, as each task may have its own shape.
_TOLD_DEMANDS = 5
_START = (
    "start one with `sigmaq worker --cluster {0}`, in the line that `sigmaq token create NAME "
    "--role worker --cluster {0}` prints, or on one machine with `sigmaq up --cluster {0}=N`"
)


def obstacles(connection: Connection, ids: Ranges, now: float) -> list[str]:
    """The standstills of the queued tasks of these jobs, and of their ancestors."""
    standstills = Standstills(connection, now)
    if standstills.can_run_any_plain_task and not waiting.any_wide(connection):
        return []
    return standstills.told(waiting.demands(connection, ids))


def foreseen(connection: Connection, workload: Workload, now: float) -> list[str]:
    """Describe the standstills that the workload's wide tasks would meet if it were submitted."""
    subjobs = [subjob for job in workload.jobs for subjob in job.subjobs]
    demands = {
        Demand(subjob.sites, shape_of(task))
        for subjob in subjobs
        for task in subjob.tasks
        if not isinstance(task, float)
    }
    return Standstills(connection, now).told(each for each in demands if each.shape != PLAIN)


class Standstills:
    """Finds the reasons for which tasks cannot start at a cluster until a person acts."""

    def __init__(self, connection: Connection, now: float) -> None:
        self._connection = connection
        self._now = now
        found = workers.machine_counts(connection, SERVED_PROTOCOLS)
        self._clusters = sorted(each.cluster for each in found)
        own = {each.cluster: cause for each in found if (cause := _of_cluster(connection, each))}
        sizes = {each.cluster: each.usable for each in found if each.cluster not in own}
        self._by_cluster = self._deadlocks(sizes) | own
        self._mortal = {each.cluster for each in found if each.mortal}
        self.can_run_any_plain_task = bool(found) and not (self._by_cluster or self._mortal)

    def allowed(self, sites: Sites) -> Iterable[str]:
        return self._clusters if sites is None else sites

    def of(self, demand: Demand) -> WaitReason | None:
        """Return the tasks' standstill, or None if at least one of their clusters has none."""
        sites, shape, _ = demand
        causes = {}
        for cluster in self.allowed(sites):
            if not (cause := self.at(cluster, demand)):
                return None
            causes[cluster] = cause
        if not causes:
            return WaitReason("no_workers", f"no cluster has a worker yet; {_START.format('NAME')}")
        if pinned_to(sites):
            return cause
        small = [each.reason == "too_large" for each in causes.values()]
        if all(small):
            rooms = [_room(size) for cluster in causes for size in self._sizes[cluster]]
            if (cause := too_large(shape, rooms)) and sites:
                return cause._replace(detail=f"{spell_sites(sites)}: {cause.detail}")
            return cause
        cause = at_any_of(causes)
        rest = ". No worker at the other clusters could ever hold it" if any(small) else ""
        return cause._replace(detail=cause.detail + rest)

    def at(self, cluster: str, demand: Demand) -> WaitReason | None:
        cause, shape = self._by_cluster.get(cluster), demand.shape
        if shape == PLAIN:
            return cause or self._outlived(cluster, demand)
        if cause and cause.reason == "no_workers":
            least = f"a task needs {shape}, so at least `{worker_flags(shape)}`"
            return cause._replace(detail=f"{cause.detail}; {least}")
        rooms = list(map(_room, self._sizes[cluster]))
        return too_large(shape, rooms) or cause or self._outlived(cluster, demand)

    def told(self, demands: Iterable[Demand]) -> list[str]:
        """Return a message for each stalled cluster, and a few for wide or movable tasks."""
        of_clusters, of_tasks = set[str](), set[str]()
        for demand in demands:
            if cause := self.of(demand):
                pinned = pinned_to(demand.sites)
                told = of_clusters if pinned and demand.shape == PLAIN else of_tasks
                told.add(f"{pinned}: {cause.detail}" if pinned else cause.detail)
        return sorted(of_clusters) + sorted(of_tasks)[:_TOLD_DEMANDS]

    @cached_property
    def _sizes(self) -> defaultdict[str, list[workers.Size]]:
        found = defaultdict(list)
        for size in workers.sizes(self._connection, SERVED_PROTOCOLS):
            found[size.cluster].append(size)
        return found

    def _outlived(self, cluster: str, demand: Demand) -> WaitReason | None:
        """Return a reason if the task would outlast every worker that is large enough.

        The detail has no figures, since a client repeats a warning whenever its words change.
        """
        if not demand.seconds or cluster not in self._mortal:
            return None
        for size in self._sizes[cluster]:
            lasts = self._now + demand.seconds / size.speed <= (size.ends_at or math.inf)
            if lasts and not _room(size).lacks(demand.shape):
                return None
        return WaitReason(
            "lifetime",
            "by its stated duration, a task would outlast every worker that could run it; start "
            "one with a longer --lifetime than `sigmaq workers` shows",
        )

    def _deadlocks(self, sizes: dict[str, int]) -> dict[str, WaitReason]:
        """Clusters filled by tasks whose jobs have submitted work that only such clusters may run.

        `sizes` has the machines of the clusters that are working.
        """
        children = defaultdict(list)
        for parent, sites in workers.queued_children(self._connection):
            children[parent].append(sizes.keys() & self.allowed(sites))
        if not children:
            return {}
        running, held = defaultdict(list), defaultdict[str, int](int)
        for cluster, job, machines in workers.running_jobs(self._connection):
            running[cluster].append(job)
            held[cluster] += machines
        stuck = {cluster for cluster, size in sizes.items() if held[cluster] >= size}

        def waits(job: int) -> bool:
            return any(sites and sites <= stuck for sites in children[job])

        while moving := {cluster for cluster in stuck if not all(map(waits, running[cluster]))}:
            stuck -= moving
        return {
            cluster: WaitReason(
                "deadlock",
                f"every machine runs a task that has submitted a job of its own (as job "
                f"{min(running[cluster])} has), and if they all wait, none of those can start: "
                "give the later step `after` instead of waiting inside a task, or add machines",
            )
            for cluster in stuck
        }


def _room(size: workers.Size) -> WorkerResources:
    return WorkerResources(size.name, size.machines, size.memory or math.inf, size.gpus)


def _of_cluster(connection: Connection, machines: workers.MachineCounts) -> WaitReason | None:
    name = shlex.quote(machines.cluster)
    if not machines.online:
        return WaitReason("no_workers", f"the cluster has no workers; {_START.format(name)}")
    if machines.draining:
        how = f"`sigmaq resume {name}` starts tasks again"
        drain = audit.drains(connection).get(machines.cluster)
        by = f" by {drain.changed_by}" if drain else ""
        return WaitReason("draining", f"the cluster is drained{by}; {how}")
    if not machines.usable:
        how = "restart them on the coordinator's release; `sigmaq workers` lists them"
        return WaitReason("needs_upgrade", f"its workers need an upgrade: {how}")
    return None
