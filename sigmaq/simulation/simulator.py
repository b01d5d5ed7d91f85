"""Events in virtual time. The planner knows a job from its release, and only by its estimates."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count, groupby
from typing import NamedTuple

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.model import Cluster, Job
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.schedule import Placement
from sigmaq.simulation.pacing import Pacer
from sigmaq.simulation.site import Site


class Submission(NamedTuple):
    job: Job
    durations: list[list[float]]  # the truth, by subjob and position
    error: float | None  # the factor on what the planner is told, or None to tell it nothing


class _Open(NamedTuple):
    job: int
    name: str
    durations: list[float]


class Simulator:
    def __init__(self, clusters: Iterable[Cluster], policy: Policy) -> None:
        self._sites = {c.name: Site(c.name, c.machine_speeds) for c in clusters}
        self._backlog = Backlog(policy)
        for site in self._sites.values():
            self._backlog.set_machines(site.name, dict(enumerate(site.speeds)), online=True)
        self.pacer = Pacer(self._backlog, policy, self._sites)
        self.placements: list[Placement] = []
        self.completion: dict[str, float] = {}

        self._keys = count()
        self._subjobs: dict[int, _Open] = {}
        self._unfinished: dict[int, int] = {}  # tasks, by job
        self._pending = 0
        # Heaps, by time.
        self._ends: list[tuple[float, int, int, int, Site]] = []  # subjob, position, machine
        self._calls: list[tuple[float, str, bool]] = []  # a cluster to wake; whether to plan first

    def run(self, submissions: Iterable[Submission]) -> None:
        by_release = sorted(submissions, key=lambda each: each.job.release)
        batches = deque((at, list(b)) for at, b in groupby(by_release, lambda s: s.job.release))
        ends, calls, now = self._ends, self._calls, 0.0
        while batches or self._unfinished:
            review = self.pacer.next_review if self._pending else math.inf
            now = min(
                ends[0][0] if ends else math.inf,
                calls[0][0] if calls else math.inf,
                batches[0][0] if batches else math.inf,
                max(review, now),
            )
            assert now < math.inf, "a task is stranded"
            awake: dict[str, Site] = {}
            while ends and ends[0][0] <= now:
                _, subjob, position, machine, site = heapq.heappop(ends)
                self._finish(subjob, position, now)
                site.free(machine)
                awake[site.name] = site
            released = False
            while calls and calls[0][0] <= now:
                _, name, is_release = heapq.heappop(calls)
                awake[name], released = self._sites[name], released or is_release
            if batches and batches[0][0] <= now:
                awake |= self._submit(batches.popleft()[1], now)
            elif self._pending:
                awake |= self.pacer.review(now, released)
            for site in awake.values():
                self._dispatch(site, now)

    def _submit(self, batch: Sequence[Submission], now: float) -> dict[str, Site]:
        number = next(self._keys)
        jobs = [self._open(submission, number, now) for submission in batch]
        self._backlog.add(jobs)
        awake = {}
        for job in jobs:
            for subjob in job.subjobs:
                site = awake[subjob.cluster] = self._sites[subjob.cluster]
                site.dispatcher.enqueue(
                    subjob.key, *self._backlog.queue(subjob.key), subjob.release
                )
                if subjob.release > now:
                    heapq.heappush(self._calls, (subjob.release, site.name, True))
        return awake | self.pacer.admit(jobs, now)

    def _open(self, submission: Submission, batch: int, now: float) -> NewJob:
        job, truth, error = submission
        key, subjobs = next(self._keys), []
        for subjob, durations in zip(job.subjobs, truth, strict=True):
            stated = [None if error is None else duration * error for duration in durations]
            release = max(subjob.release, now)
            new = NewSubjob(next(self._keys), subjob.cluster, release, stated, subjob.kinds())
            self._subjobs[new.key] = _Open(key, job.name, durations)
            subjobs.append(new)
        self._unfinished[key] = tasks = sum(map(len, truth))
        self._pending += tasks
        return NewJob(key, batch, job.weight, now, now, job.due, subjobs)

    def _dispatch(self, site: Site, now: float) -> None:
        called_at = site.retry_at
        for machine, (subjob, position) in site.claims(now):
            _, name, durations = self._subjobs[subjob]
            end = now + durations[position] / site.speeds[machine]
            self._backlog.started(subjob, position, machine, now)
            self._pending -= 1
            heapq.heappush(self._ends, (end, subjob, position, machine, site))
            self.placements.append(Placement(name, site.name, position, machine, now, end))
        if called_at != site.retry_at < math.inf:
            heapq.heappush(self._calls, (site.retry_at, site.name, False))

    def _finish(self, subjob: int, position: int, now: float) -> None:
        job, name, _ = self._subjobs[subjob]
        self._backlog.finished(subjob, position, now)
        self._unfinished[job] -= 1
        if not self._unfinished[job]:
            del self._unfinished[job]
            self._backlog.remove(job)
            self.completion[name] = now
            self.pacer.earn(1)
