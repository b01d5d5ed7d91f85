"""Events in virtual time. The planner knows a job from its release, and only by its estimates."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.model import Cluster, Job
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.schedule import Placement
from sigmaq.simulation.dispatcher import Dispatcher
from sigmaq.simulation.pacing import Pacer


class Submission(NamedTuple):
    job: Job
    durations: list[list[float]]  # the truth, by subjob and position
    error: float | None  # the factor on what the planner is told, or None to tell it nothing
    at: float  # its release, or the latest of a job above it: no job can name an unknown one


class _Subjob(NamedTuple):
    job: int
    job_name: str
    cluster: int
    durations: list[float]


class Simulator:
    """Jobs and subjobs are numbered in the order that their jobs are submitted."""

    def __init__(
        self, clusters: Sequence[Cluster], submissions: Iterable[Submission], policy: Policy
    ) -> None:
        self._names = [cluster.name for cluster in clusters]
        numbers = {name: number for number, name in enumerate(self._names)}
        self._submissions = sorted(submissions, key=lambda each: each.at)
        self._keys: dict[str | int, int] = {
            each.job.name: key for key, each in enumerate(self._submissions)
        }
        self._subjobs = [
            _Subjob(key, each.job.name, numbers[subjob.cluster or ""], durations)
            for key, each in enumerate(self._submissions)
            for subjob, durations in zip(each.job.subjobs, each.durations, strict=True)
        ]
        self._backlog = Backlog(policy)
        for cluster in clusters:
            speeds = dict(enumerate(cluster.machine_speeds))
            self._backlog.set_machines(cluster.name, speeds, online=True)
        self._dispatcher = Dispatcher(
            clusters,
            subjob_clusters=[subjob.cluster for subjob in self._subjobs],
            subjob_sizes=[len(subjob.durations) for subjob in self._subjobs],
        )
        self.pacer = Pacer(self._backlog, policy, self._dispatcher, numbers)
        self.placements: list[Placement] = []
        self.completion: dict[str, float] = {}

        self._subjob_keys = iter(range(len(self._subjobs)))
        self._unfinished: dict[int, int] = {}  # tasks, by job
        self._children: defaultdict[int, list[NewJob]] = defaultdict(list)  # by unfinished job
        self._waits: dict[int, int] = {}  # unfinished parents, by job
        self._pending = 0
        self._retry_at = [math.inf] * len(clusters)
        # Heaps, by time.
        self._ends: list[tuple[float, int, int, int]] = []  # subjob, position, machine
        self._releases: list[tuple[float, int]] = []  # subjob
        self._retries: list[tuple[float, int]] = []  # cluster

    def run(self) -> None:
        jobs = enumerate(self._submissions)
        batches = deque((at, dict(b)) for at, b in groupby(jobs, lambda pair: pair[1].at))
        ends, releases, retries = self._ends, self._releases, self._retries
        now = 0.0
        while batches or self._unfinished:
            review = self.pacer.next_review if self._pending else math.inf
            now = min(
                ends[0][0] if ends else math.inf,
                releases[0][0] if releases else math.inf,
                retries[0][0] if retries else math.inf,
                batches[0][0] if batches else math.inf,
                max(review, now),
            )
            assert now < math.inf, "a task is stranded"
            awake: list[int] = []  # clusters
            while ends and ends[0][0] <= now:
                _, subjob, position, machine = heapq.heappop(ends)
                self._finish(subjob, position, machine, now, awake)
            released = False
            while releases and releases[0][0] <= now:
                _, subjob = heapq.heappop(releases)
                self._dispatcher.make_ready(subjob)
                awake.append(self._subjobs[subjob].cluster)
                released = True
            while retries and retries[0][0] <= now:
                awake.append(heapq.heappop(retries)[1])
            if batches and batches[0][0] <= now:
                awake += self._submit(batches.popleft()[1], now)
            elif self._pending:
                awake += self.pacer.review(now, released)
            for cluster in dict.fromkeys(awake) if len(awake) > 1 else awake:
                self._dispatch(cluster, now)

    def _submit(self, batch: dict[int, Submission], now: float) -> list[int]:
        """Returns the clusters that may have something new to start."""
        jobs = [self._open(key, next(iter(batch)), each, now) for key, each in batch.items()]
        self._backlog.add(jobs)
        awake = []
        for job in jobs:
            parents = [parent for parent in job.parents if parent in self._unfinished]
            for parent in parents:
                self._children[parent].append(job)
                self._waits[job.key] = len(parents)
            for subjob in job.subjobs:
                ready = subjob.release <= now and not parents
                self._dispatcher.enqueue(subjob.key, *self._backlog.queue(subjob.key), ready)
                if not (ready or parents):
                    heapq.heappush(self._releases, (subjob.release, subjob.key))
                awake.append(self._subjobs[subjob.key].cluster)
        return awake + self.pacer.admit(jobs, now)

    def _open(self, key: int, batch: int, submission: Submission, now: float) -> NewJob:
        job, truth, error = submission.job, submission.durations, submission.error
        subjobs = [
            NewSubjob(
                key=next(self._subjob_keys),
                sites=subjob.sites,
                release=max(subjob.release, now),
                durations=[None if error is None else each * error for each in durations],
                kinds=subjob.kinds(),
            )
            for subjob, durations in zip(job.subjobs, truth, strict=True)
        ]
        self._unfinished[key] = tasks = sum(map(len, truth))
        self._pending += tasks
        return NewJob(
            key,
            batch,
            job.weight,
            submitted=now,
            release=job.release,
            due=job.due,
            subjobs=subjobs,
            parents=[self._keys[parent] for parent in job.parents()],
        )

    def _dispatch(self, cluster: int, now: float) -> None:
        dispatcher, name = self._dispatcher, self._names[cluster]
        starts, retry_at = dispatcher.serve(cluster, now)
        for machine, key, task in starts:
            subjob, position = self._subjobs[key], dispatcher.positions[task]
            _, number, speed = dispatcher.machines[machine]
            end = now + subjob.durations[position] / speed
            self._backlog.started(key, position, name, [number], now)
            self._pending -= 1
            heapq.heappush(self._ends, (end, key, position, machine))
            self.placements.append(Placement(subjob.job_name, name, position, number, now, end))
        if self._retry_at[cluster] != retry_at < math.inf:
            heapq.heappush(self._retries, (retry_at, cluster))
        self._retry_at[cluster] = retry_at

    def _finish(self, key: int, position: int, machine: int, now: float, awake: list[int]) -> None:
        """Adds to `awake` the clusters that may have something new to start."""
        job, name, cluster, _ = self._subjobs[key]
        awake.append(cluster)
        self._backlog.finished(key, position, now)
        self._dispatcher.free(machine)
        self._unfinished[job] -= 1
        if not self._unfinished[job]:
            del self._unfinished[job]
            self._backlog.remove(job)
            self.completion[name] = now
            self.pacer.earn(1)
            for child in self._children.pop(job, ()):
                self._end_wait(child, now, awake)

    def _end_wait(self, job: NewJob, now: float, awake: list[int]) -> None:
        """After its last parent, a job takes its place in the standing orders, with no new plan."""
        self._waits[job.key] -= 1
        if self._waits[job.key]:
            return
        del self._waits[job.key]
        for subjob in job.subjobs:
            if subjob.release <= now:
                self._dispatcher.make_ready(subjob.key)
                awake.append(self._subjobs[subjob.key].cluster)
            else:
                heapq.heappush(self._releases, (subjob.release, subjob.key))
