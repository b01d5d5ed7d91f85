"""All unfinished work, and the transitions of its jobs. Events go in; changes for SQL come out.

queued → running → succeeded | failed;  queued, running → cancelled
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from sigmaq.backlog.backlog import Backlog
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq_coordinator.state.attempts import Attempts
from sigmaq_coordinator.state.clusters import Cluster, Clusters
from sigmaq_coordinator.state.eligibility import Eligibility
from sigmaq_coordinator.state.handover import Handover
from sigmaq_coordinator.state.health import Rest
from sigmaq_coordinator.state.timers import Timers
from sigmaq_coordinator.state.use import Use
from sigmaq_coordinator.state.work import Job, Stage, Subjob, Task
from sigmaq_db.open_work import JobRecord
from sigmaq_db.pipelines.inputs import Specs
from sigmaq_db.progress import Changes
from sigmaq_db.topology import ClusterRecord, WorkerRecord
from sigmaq_workers.protocol.messages import Start


class Ledger:
    def __init__(self, backlog: Backlog, lease: float) -> None:
        self.backlog = backlog
        self.clusters = Clusters()
        self.eligibility = Eligibility()
        self.use = Use(self.clusters)
        self.jobs: dict[int, Job] = {}
        self.subjobs: dict[int, Subjob] = {}
        self.blocked: set[int] = set()  # subjobs whose jobs wait for parents
        self.withheld: set[int] = set()  # These jobs have changed in SQL, and may be cancelled.
        self.wide: dict[int, Shape] = {}  # by subjob
        self.timers = Timers(self.clusters, probation=lease)
        self.attempts = Attempts(self)
        self.handover = Handover(self)
        self.unplanned: dict[int, list[Job]] = {}  # batches with no prediction yet
        self.needs_plan = True
        self.changes = Changes()
        self.touched: set[Subjob] = set()  # those whose counts have changed
        self._stopping: dict[int, Job] = {}
        self._synced: set[str] = set()

    # Clusters and workers

    def cluster(self, name: str) -> Cluster:
        if name not in self.clusters:
            self.clusters[name] = Cluster(name)
        return self.clusters[name]

    def task(self, worker: WorkerRecord, subjob_id: int, number: int) -> Task | None:
        """Return the task that a worker names, or None if the worker cannot have been given it."""
        subjob = self.subjobs.get(subjob_id)
        if subjob is None or subjob_id in self.blocked or not subjob.may_run_at(worker.cluster):
            return None
        position = subjob.position(number)
        return None if position is None else Task(subjob, position)

    def note_taken(self, task: Task) -> None:
        """Count a task that leaves Redis towards the next refill of each window that had it."""
        if task.stage == Stage.LOADED:
            for cluster in self.clusters.at(task.subjob.record.sites):
                cluster.taken += 1

    def set_clusters(self, records: Iterable[ClusterRecord]) -> None:
        for record in records:
            cluster = self.cluster(record.name)
            cluster.assumed_speeds = dict(enumerate(record.speeds))
            cluster.assumed_hosts = record.hosts
            cluster.draining = record.draining
            self.machines_changed(cluster)

    def add_worker(self, worker: WorkerRecord) -> None:
        cluster = self.cluster(worker.cluster)
        cluster.workers[worker.id] = worker
        self.eligibility.add(worker)
        if worker.resting_until is not None:
            self.eligibility.health.resting[worker.id] = Rest(worker.resting_until)
        self.machines_changed(cluster)

    def worker_announced(self, worker: WorkerRecord, starts: Collection[Start]) -> None:
        """Reserve the tasks that a worker held before this epoch, and stop waiting for it."""
        # A later announcement is ignored. It could name tasks that are in Redis by now, which would
        # then be loaded twice.
        if worker.id in self.clusters[worker.cluster].unsynced:
            self.handover.expect(worker, [start.key for start in starts])
            self._stop_waiting_for(worker)

    def worker_synced(self, worker: WorkerRecord, running: Collection[Start], now: float) -> None:
        if worker.id not in self._synced:  # a repeat says nothing new, and this is slow
            self._synced.add(worker.id)
            self.handover.confirm(worker, running, now)
            self._stop_waiting_for(worker)

    def remove_worker(self, worker: WorkerRecord, now: float) -> None:
        self.handover.lose(worker, now)
        self._synced.discard(worker.id)
        cluster = self.clusters[worker.cluster]
        del cluster.workers[worker.id]
        self.eligibility.remove(worker, now)
        self._stop_waiting_for(worker)
        self.machines_changed(cluster)

    def machines_changed(self, cluster: Cluster) -> None:
        if in_use := self.eligibility.workers_in_use(cluster.name):
            cluster.assumed_speeds = cluster.speeds(in_use)
            cluster.assumed_hosts = sorted(cluster.workers[id].capacity for id in in_use)
        cluster.working = bool(in_use) and not cluster.draining
        self.backlog.set_machines(
            cluster.name, cluster.assumed_speeds, cluster.working, cluster.assumed_hosts
        )
        self.needs_plan = True
        self._outdate_around(cluster.name)

    def _stop_waiting_for(self, worker: WorkerRecord) -> None:
        self.clusters[worker.cluster].unsynced.discard(worker.id)
        self._outdate_around(worker.cluster)

    def _outdate_around(self, cluster: str) -> None:
        self.clusters.outdate(None if self.eligibility.movable else (cluster,))

    # Time

    def next_timer(self) -> float:
        return min(self.timers.next_at(), self.eligibility.next_change)

    def advance(self, now: float) -> None:
        self.needs_plan |= self.timers.advance(now)
        if self.eligibility.next_change <= now:
            self.eligibility.advance(now)
            for cluster in self.clusters.values():
                self.machines_changed(cluster)

    # Jobs

    def set_shares(self, shares: Mapping[str, float]) -> None:
        self.needs_plan |= shares != self.use.shares
        self.use.shares = shares
        self.backlog.set_shares(shares)

    def add_jobs(self, records: Sequence[JobRecord], now: float) -> None:
        jobs = [Job(record) for record in records]
        self.backlog.add([job.for_planning() for job in jobs if job.record.finished_at is None])
        releases = set()
        for job in jobs:
            self.jobs[job.record.id] = job
            if not job.record.planned:
                self.unplanned.setdefault(job.record.batch_id, []).append(job)
            if job.record.finished_at is not None:
                self._stop(job)
            for subjob in job.subjobs:
                self._index(subjob)
                if subjob.release_at > now:
                    releases.add((subjob.release_at, subjob.record.sites))
                if subjob.record.attempts:
                    self.attempts.restore(subjob)
        self.timers.await_releases(releases)
        self.needs_plan |= bool(jobs)

    def is_undispatched(self, job_id: int) -> bool:
        """Whether the job is here, and neither Redis nor any worker has one of its tasks."""
        job = self.jobs.get(job_id)
        return job is not None and not any(
            subjob.queue or subjob.may_be_running for subjob in job.subjobs
        )

    def make_ready(self, job_id: int, specs: Specs) -> None:
        """Unblock a job whose parents have ended. The orders have it already, so no plan is due."""
        if (job := self.jobs.get(job_id)) is None:
            return  # the intake has yet to read it
        for subjob in job.subjobs:
            if specs:
                subjob.rewrite_actions(specs)
            self.blocked.discard(subjob.record.id)
            for cluster in self.clusters.at(subjob.record.sites):
                cluster.unblocked.append(subjob.record.id)
                cluster.outdated = True

    def amend(self, job_id: int, state: str, weight: float, finished_at: float | None) -> None:
        """Follow a cancellation or a new weight that SQL already holds."""
        job = self.jobs.get(job_id)
        if job is None or job.stopping:
            return
        job.record.weight = weight
        self.needs_plan = True
        if finished_at is None:
            self.backlog.reweight(job_id, weight)
        else:
            self.end_early(job, state, finished_at)

    def end_early(self, job: Job, state: str, finished_at: float) -> None:
        job.record.state = state
        job.record.finished_at = finished_at
        self.backlog.remove(job.record.id)
        self._stop(job)

    # Changes for SQL

    def can_settle(self) -> bool:
        """Return whether any job that ended early has stopped, and so can be closed."""
        return any(map(self._has_stopped, self._stopping.values()))

    def take_changes(self, now: float) -> tuple[Changes, list[JobRecord]]:
        """Close the jobs that are through, and return all that changed, with those jobs."""
        changes, closed = self.changes, []
        changes.subjobs = [subjob.counts() for subjob in self.touched]
        for job in {subjob.job for subjob in self.touched}.union(self._stopping.values()):
            through = self._has_stopped(job) if job.stopping else job.at_rest
            if through:
                self._close(job)
                closed.append(job.record)
            changes.jobs.append(job.counts(now if through else None))
        self.changes = Changes()
        self.touched = set()
        return changes, closed

    def _index(self, subjob: Subjob) -> None:
        record = subjob.record
        self.subjobs[record.id] = subjob
        if subjob.job.record.waiting_for:
            self.blocked.add(record.id)
        if subjob.is_movable:
            self.eligibility.movable.add(record.id)
        if record.shape != PLAIN:
            self.wide[record.id] = record.shape

    def _stop(self, job: Job) -> None:
        job.stopping = self.needs_plan = True
        self._stopping[job.record.id] = job
        self.touched.update(job.subjobs)
        for subjob in job.subjobs:
            for cluster in self.clusters.at(subjob.record.sites):
                cluster.closing[subjob.record.id] = None
                cluster.outdated = True

    def _has_stopped(self, job: Job) -> bool:
        """Return whether no task of a stopping job runs or can still be reported as started."""
        for subjob in job.subjobs:
            for cluster in self.clusters.at(subjob.record.sites):
                last_taken = cluster.closing.get(subjob.record.id, 0)  # the cluster may be newer
                if last_taken is None or cluster.collected < last_taken or cluster.unsynced:
                    return False
        return job.at_rest

    def _close(self, job: Job) -> None:
        record = job.record
        del self.jobs[record.id]
        # A forecast that is made after one of the batch's jobs has ended is no prediction.
        self.unplanned.pop(record.batch_id, None)
        for subjob in job.subjobs:
            del self.subjobs[subjob.record.id]
            self.eligibility.forget(subjob)
            self.handover.forget(subjob)
            self.blocked.discard(subjob.record.id)
            self.wide.pop(subjob.record.id, None)
        if self._stopping.pop(record.id, None):
            for stopped in record.subjobs:
                for cluster in self.clusters.at(stopped.sites):
                    cluster.closing.pop(stopped.id, None)
            return
        self.backlog.remove(record.id)
        record.state = "failed" if record.error else "succeeded"
        record.finished_at = max(subjob.last_ended_at or 0.0 for subjob in record.subjobs)
