"""The metrics that come from SQL, so that every coordinator gives the same."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sigmaq.model.subjob import Sites
from sigmaq_coordinator.clock import Clock
from sigmaq_db import plans
from sigmaq_db.database import Database
from sigmaq_db.queries import clusters, waiting, workers
from sigmaq_db.queries.waiting import Ready
from sigmaq_db.reading import Row
from sigmaq_db.sites import pinned_to

_MIB = 2**20
_OF_CLUSTERS = {
    "tasks_queued": "Tasks waiting to start, that can run only there",
    "movable_tasks_queued": "Tasks waiting to start, that may run there or elsewhere",
    "work_queued_seconds": "Stated durations of waiting tasks, times their CPUs",
    "machines_online": "Machines whose workers are up",
    "machines_busy": "Machines that running tasks hold",
    "gpus_online": "GPUs whose workers are up",
    "gpus_busy": "GPUs that running tasks hold",
    "memory_online_bytes": "Memory of the workers that are up and have a limit",
    "memory_busy_bytes": "Memory that running tasks have asked for",
    "movable_tasks_running": "Running tasks that could have run elsewhere",
    "wide_tasks_running": "Running tasks that hold more than a machine",
    "draining": "1 while the cluster is drained",
}
_OF_READY_WORK: dict[str, tuple[str, Callable[[Ready], float]]] = {
    "tasks": ("Tasks", lambda ready: ready.tasks),
    "cpus": ("CPUs of the tasks", lambda ready: ready.tasks * ready.demand.shape.cpus),
    "gpus": ("GPUs of the tasks", lambda ready: ready.tasks * ready.demand.shape.gpus),
    "memory_bytes": (
        "Memory of the tasks",
        lambda ready: ready.tasks * ready.demand.shape.memory * _MIB,
    ),
    "cpu_seconds": (
        "Stated durations times CPUs of the tasks",
        lambda ready: ready.seconds * ready.demand.shape.cpus,
    ),
}


class Gauges(Collector):
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock

    def collect(self) -> Iterator[Metric]:
        with self._database.read() as connection:
            found = clusters.clusters(connection)
            running = {row.cluster: row for row in workers.running_by_kind(connection)}
            ready = list(waiting.ready_work(connection, self._clock.now()))
            states = clusters.jobs_by_state(connection)
            latest = plans.latest_plan(connection)
        figures = {each["name"]: _figures(each, running.get(each["name"])) for each in found}
        for name, about in _OF_CLUSTERS.items():
            values = {(cluster,): each[name] for cluster, each in figures.items()}
            yield _family(name, about, ["cluster"], values.items())
        for name, (what, measure) in _OF_READY_WORK.items():
            about = f"{what} that wait only for a worker"
            totals = _ready_totals(ready, measure, list(figures))
            yield _family(f"ready_{name}", about, ["cluster", "placement"], totals.items())
        by_state = {(state,): count for state, count in states.items()}
        yield _family("jobs", "Jobs in the database", ["state"], by_state.items())
        if latest and (gap := latest.gap) is not None:
            yield GaugeMetricFamily("sigmaq_plan_gap", "Latest plan over its bound, less 1", gap)


def _figures(cluster: Row, running: Any) -> Row:
    return cluster | {
        "memory_online_bytes": _MIB * sum(worker["memory"] or 0 for worker in cluster["workers"]),
        "memory_busy_bytes": _MIB * cluster["memory_busy"],
        "movable_tasks_running": running.movable if running else 0,
        "wide_tasks_running": running.wide if running else 0,
    }


def _ready_totals(
    ready: list[Ready], measure: Callable[[Ready], float], names: list[str]
) -> dict[tuple[str, str], float]:
    """Return the totals of `measure` by cluster and placement.

    Movable work counts at each of its clusters, and once more under an empty cluster name. Every
    series is present even at 0, since an autoscaler takes a missing series for a fault.
    """
    by_sites = defaultdict[Sites, float](float)
    for each in ready:
        by_sites[each.demand.sites] += measure(each)
    totals = {(name, placement): 0.0 for name in names for placement in ("pinned", "movable")}
    totals["", "movable"] = 0.0
    for sites, amount in by_sites.items():
        if cluster := pinned_to(sites):
            totals[cluster, "pinned"] += amount
        else:
            for name in ["", *(sites or names)]:
                totals[name, "movable"] += amount
    return totals


def _family(name: str, about: str, labels: list[str], values: Iterable[Any]) -> Metric:
    family = GaugeMetricFamily(f"sigmaq_{name}", about, labels=labels)
    for label_values, value in values:
        family.add_metric(label_values, float(value))
    return family
