"""Prometheus metrics: what this coordinator counts and times, beside the gauges from SQL."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.gauges import Gauges
from sigmaq_db.database import Database

_QUICK = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_SLOW = (0.1, 1, 5, 15, 60, 300, 900, 3600, 4 * 3600, 86400, 7 * 86400)


class Metrics:
    def __init__(self, database: Database, clock: Clock) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(Gauges(database, clock))
        self.planning = Gauge("sigmaq_planning", "1 on the planning coordinator", registry=registry)
        self.epochs = Counter("sigmaq_epochs", "Rebuilds of Redis from SQL", registry=registry)
        self.attempts = Counter(
            "sigmaq_attempts", "Attempts that have ended", ["cluster", "state"], registry=registry
        )
        self.movable_attempts = Counter(
            "sigmaq_movable_attempts",
            "Those of them that could have run elsewhere",
            ["cluster", "state"],
            registry=registry,
        )
        self.leases_lost = Counter(
            "sigmaq_leases_lost", "Workers whose lease ran out", ["cluster"], registry=registry
        )
        self.flow = self._timing("job_flow", "From a job's release to its success", _SLOW)
        self.planning_time = self._timing("planning", "Time to make a plan", _QUICK)
        self.report_lag = self._timing("report_lag", "From a report to its commit", _QUICK)

    def _timing(self, name: str, about: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(f"sigmaq_{name}_seconds", about, buckets=buckets, registry=self.registry)
