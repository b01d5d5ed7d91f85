"""Backlogs filled from a workload. The released commit runs this file too, on its own planner."""

from itertools import count

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.planning.deciding import decide
from sigmaq.planning.warming import warm_up
from sigmaq.scheduling.policy import Policy

__all__ = ["POLICY", "SINGLES", "Feeder", "Policy", "decide", "warm_up"]

POLICY = Policy("auto")
SINGLES = 8  # jobs that come one at a time after the batch, so that there is a reserve to size


class Feeder:
    """An empty backlog on a workload's clusters, and that workload's jobs in its form."""

    def __init__(self, workload):
        self.backlog = Backlog(POLICY)
        self._jobs = workload.jobs
        self._keys = count()
        for cluster in workload.clusters:
            self.backlog.set_machines(cluster.name, dict(enumerate(cluster.machine_speeds)), True)

    def batch(self, size):
        """The first jobs, as submitted together at time 0."""
        return [self._submitted(job, 0) for job in self._jobs[:size]]

    def add_singles(self):
        """The last jobs arrive, one each second until time `SINGLES`."""
        for at, job in enumerate(self._jobs[-SINGLES:], 1):
            self.backlog.add([self._submitted(job, at)])

    def _submitted(self, job, at):
        release = at + job.release
        subjobs = [
            NewSubjob(next(self._keys), subjob.sites, release, subjob.durations())
            for subjob in job.subjobs
        ]
        return NewJob(
            key=next(self._keys),
            batch=at,
            weight=job.weight,
            submitted=at,
            release=release,
            due=None,
            subjobs=subjobs,
        )
