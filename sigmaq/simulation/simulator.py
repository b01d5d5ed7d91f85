"""The simulator's event loop.

The planner learns of a job at its release, and sees only estimates.
"""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.model import Job, Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.model.shapes import PLAIN
from sigmaq.model.subjob import Part, parts_of
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.problem.flatten import flatten
from sigmaq.scheduling.schedule import Placement
from sigmaq.simulation.dispatcher import Dispatcher
from sigmaq.simulation.pacing import PacedPlanner


class Submission(NamedTuple):
    job: Job
    durations: list[list[float]]  # These are the true durations of each subjob's tasks.
    error: float | None  # Estimates are the true durations times this. With None, there are none.
    at: float  # The job is submitted at its release, or with its last ancestor if that is later.


class _Subjob(NamedTuple):
    """The tasks of a written subjob that need the same CPUs, memory and GPUs."""

    job: int
    job_name: str
    position: int  # The written subjob has this position in its job.
    part: Part
    durations: list[float]  # These are in the order of `part.tasks`.


def _split(key: int, submission: Submission) -> Iterator[_Subjob]:
    job = submission.job
    for position, durations in enumerate(submission.durations):
        for part in parts_of(job.subjobs[position]):
            yield _Subjob(key, job.name, position, part, part.among(durations))


class Simulator:
    """Jobs and subjobs are numbered in the order that their jobs are submitted."""

    def __init__(
        self, workload: Workload, submissions: Iterable[Submission], policy: Policy
    ) -> None:
        self._names = [cluster.name for cluster in workload.clusters]
        self._submissions = sorted(submissions, key=lambda each: each.at)
        self._keys: dict[str | int, int] = {
            each.job.name: key for key, each in enumerate(self._submissions)
        }
        self._subjobs = [
            subjob for key, each in enumerate(self._submissions) for subjob in _split(key, each)
        ]
        self._backlog = Backlog(policy)
        for cluster in workload.clusters:
            speeds = dict(enumerate(cluster.machine_speeds))
            self._backlog.set_machines(cluster.name, speeds, True, capacities_of(cluster))
        in_turn = [each.job for each in self._submissions]
        flat = flatten(workload.model_copy(update={"jobs": in_turn}))
        self._dispatcher = Dispatcher(flat.problem.instance, flat.problem.demands)
        self.planner = PacedPlanner(self._backlog, policy, self._dispatcher, self._names)
        self.placements: list[Placement] = []
        self.busy = 0.0  # This sums the busy seconds of all machines.
        self.completion: dict[str, float] = {}

        self._first_subjob = flat.problem.instance.first_subjob.tolist()
        self._unfinished: dict[int, int] = {}  # This counts each job's unfinished tasks.
        # These jobs wait for each unfinished job.
        self._children: defaultdict[int, list[NewJob]] = defaultdict(list)
        self._waits: dict[int, int] = {}  # This counts each job's unfinished parents.
        self._pending = 0
        self._retry_at = [math.inf] * len(self._names)
        # These three lists are heaps, and each entry begins with its time.
        self._ends: list[tuple[float, int, int, int]] = []  # Subjob, task and machine follow.
        self._releases: list[tuple[float, int]] = []  # The subjob follows.
        self._retries: list[tuple[float, int]] = []  # The cluster follows.

    def run(self) -> None:
        jobs = enumerate(self._submissions)
        batches = deque((at, dict(b)) for at, b in groupby(jobs, lambda pair: pair[1].at))
        ends, releases, retries = self._ends, self._releases, self._retries
        now = 0.0
        while batches or self._unfinished:
            review = self.planner.next_review if self._pending else math.inf
            now = min(
                ends[0][0] if ends else math.inf,
                releases[0][0] if releases else math.inf,
                retries[0][0] if retries else math.inf,
                batches[0][0] if batches else math.inf,
                max(review, now),
            )
            assert now < math.inf, "a task is stranded"
            changed: list[int] = []  # These clusters may have something new to start.
            while ends and ends[0][0] <= now:
                _, subjob, position, machine = heapq.heappop(ends)
                self._finish(subjob, position, machine, now, changed)
            released = False
            while releases and releases[0][0] <= now:
                _, subjob = heapq.heappop(releases)
                self._dispatcher.make_ready(subjob)
                changed += self._dispatcher.sites[subjob]
                released = True
            while retries and retries[0][0] <= now:
                changed.append(heapq.heappop(retries)[1])
            if batches and batches[0][0] <= now:
                changed += self._submit(batches.popleft()[1], now)
            elif self._pending:
                changed += self.planner.review(now, released)
            self._dispatch(list(dict.fromkeys(changed)) if len(changed) > 1 else changed, now)

    def _submit(self, batch: dict[int, Submission], now: float) -> list[int]:
        """Submit a batch, and return the clusters that may have something new to start."""
        jobs = [self._open(key, next(iter(batch)), each, now) for key, each in batch.items()]
        self._backlog.add(jobs)
        changed: list[int] = []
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
                changed += self._dispatcher.sites[subjob.key]
        return changed + self.planner.admit(jobs, now)

    def _open(self, key: int, batch: int, submission: Submission, now: float) -> NewJob:
        job, error, subjobs = submission.job, submission.error, []
        kinds = [subjob.kinds() for subjob in job.subjobs]
        for number in range(self._first_subjob[key], self._first_subjob[key + 1]):
            _, _, position, part, truth = self._subjobs[number]
            written = job.subjobs[position]
            subjob = NewSubjob(
                key=number,
                sites=written.sites,
                release=max(written.release, now),
                durations=[None if error is None else each * error for each in truth],
                kinds=part.among(kinds[position]),
                shape=part.shape,
            )
            subjobs.append(subjob)
        self._unfinished[key] = tasks = sum(map(len, submission.durations))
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

    def _dispatch(self, clusters: list[int], now: float) -> None:
        dispatcher = self._dispatcher
        starts = dispatcher.serve(clusters, now)
        for machine, place, task in starts:
            self._start(machine, dispatcher.place_subjob[place], dispatcher.positions[task], now)
        if dispatcher.mixed:
            self._note_retries(clusters, [dispatcher.place_subjob[place] for _, place, _ in starts])

    def _note_retries(self, clusters: list[int], started: list[int]) -> None:
        dispatcher = self._dispatcher
        for key in started:
            # Starting a wide task can make its other sites claim again.
            if self._subjobs[key].part.shape != PLAIN:
                clusters += dispatcher.sites[key]
        for cluster in clusters:
            retry_at = dispatcher.retry_at(cluster)
            if self._retry_at[cluster] != retry_at < math.inf:
                heapq.heappush(self._retries, (retry_at, cluster))
            self._retry_at[cluster] = retry_at

    def _start(self, machine: int, key: int, position: int, now: float) -> None:
        dispatcher = self._dispatcher
        _, job, subjob, part, durations = self._subjobs[key]
        cluster, number, speed = dispatcher.machines[machine]
        name, numbers = self._names[cluster], None
        if (width := part.shape.cpus) > 1:
            held = list(dispatcher.held(machine))
            numbers, speed = [each.number for each in held], held[-1].speed
        end = now + durations[position] / speed
        dispatcher.idle[cluster] -= width
        self._backlog.started(key, position, name, numbers or (number,), now)
        self._pending -= 1
        heapq.heappush(self._ends, (end, key, position, machine))
        task = part.tasks[position]
        self.busy += width * (end - now)
        self.placements.append(Placement(job, name, task, number, now, end, subjob, numbers))

    def _finish(
        self, key: int, position: int, machine: int, now: float, changed: list[int]
    ) -> None:
        """End a task, and add to `changed` the clusters that may have something to start."""
        job, name, _, part, _ = self._subjobs[key]
        changed.append(self._dispatcher.machines[machine].cluster)
        self._backlog.finished(key, position, now)
        self._dispatcher.free(machine, part.shape.cpus)
        self._unfinished[job] -= 1
        if not self._unfinished[job]:
            del self._unfinished[job]
            self._backlog.remove(job)
            self.completion[name] = now
            self.planner.add_credit(1)
            for child in self._children.pop(job, ()):
                self._end_wait(child, now, changed)

    def _end_wait(self, job: NewJob, now: float, changed: list[int]) -> None:
        """Count off a parent. After the last, the job becomes ready without a new plan."""
        self._waits[job.key] -= 1
        if self._waits[job.key]:
            return
        del self._waits[job.key]
        for subjob in job.subjobs:
            if subjob.release <= now:
                self._dispatcher.make_ready(subjob.key)
                changed += self._dispatcher.sites[subjob.key]
            else:
                heapq.heappush(self._releases, (subjob.release, subjob.key))
