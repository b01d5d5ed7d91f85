"""Prometheus metrics. Gauges come from SQL, so every coordinator gives the same."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sigmaq_db import plans
from sigmaq_db.database import Database
from sigmaq_db.queries import clusters

_QUICK = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_SLOW = (0.1, 1, 5, 15, 60, 300, 900, 3600, 4 * 3600, 86400, 7 * 86400)
_CLUSTER_GAUGES = {
    "sigmaq_tasks_queued": ("tasks_queued", "Tasks waiting to start"),
    "sigmaq_work_queued_seconds": ("work_queued_seconds", "Stated durations of waiting tasks"),
    "sigmaq_machines_online": ("machines_online", "Machines whose workers are up"),
    "sigmaq_machines_busy": ("machines_busy", "Machines that are running a task"),
}


class Metrics:
    def __init__(self, database: Database) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_Stored(database))
        self.planning = Gauge("sigmaq_planning", "1 on the planning coordinator", registry=registry)
        self.epochs = Counter("sigmaq_epochs", "Rebuilds of Redis from SQL", registry=registry)
        self.attempts = Counter(
            "sigmaq_attempts", "Attempts that have ended", ["cluster", "state"], registry=registry
        )
        self.leases_lost = Counter(
            "sigmaq_leases_lost", "Workers whose lease ran out", ["cluster"], registry=registry
        )
        self.flow = self._timing("job_flow", "From a job's release to its success", _SLOW)
        self.planning_time = self._timing("planning", "Time to make a plan", _QUICK)
        self.report_lag = self._timing("report_lag", "From a report to its commit", _QUICK)

    def _timing(self, name: str, about: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(f"sigmaq_{name}_seconds", about, buckets=buckets, registry=self.registry)


class _Stored(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        with self._database.read() as connection:
            sites, states = clusters.clusters(connection), clusters.jobs_by_state(connection)
            latest = plans.latest_plan(connection)
        for name, (column, about) in _CLUSTER_GAUGES.items():
            family = GaugeMetricFamily(name, about, labels=["cluster"])
            for site in sites:
                family.add_metric([site["name"]], site[column])
            yield family
        jobs = GaugeMetricFamily("sigmaq_jobs", "Jobs in the database", labels=["state"])
        for state, count in states.items():
            jobs.add_metric([state], count)
        yield jobs
        if latest and (gap := latest.gap) is not None:
            yield GaugeMetricFamily("sigmaq_plan_gap", "Latest plan over its bound, less 1", gap)
