"""Every transition of jobs, tasks and attempts. Events go in; changes for SQL come out.

    attempt   running → succeeded | failed | cancelled | lost
    task      pending → succeeded | failed | cancelled
    job       queued → running → succeeded | failed;  queued, running → cancelled

An event that does not fit the present state is late or repeated, and changes nothing.
"""

import logging
from collections.abc import Collection, Iterable, Sequence

from sigmaq.backlog.backlog import Backlog
from sigmaq_coordinator.state import retries
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.timers import Timers
from sigmaq_coordinator.state.work import Job, Stage, Subjob, Tries
from sigmaq_db.open_work import AttemptRecord, JobRecord
from sigmaq_db.progress import Changes
from sigmaq_db.topology import ClusterRecord, WorkerRecord
from sigmaq_workers.protocol.messages import Ending, Outcome, Progress, Start

log = logging.getLogger(__name__)


class Ledger:
    def __init__(self, backlog: Backlog, lease: float) -> None:
        self.backlog = backlog
        self.clusters: dict[str, Cluster] = {}
        self.jobs: dict[int, Job] = {}
        self.subjobs: dict[int, Subjob] = {}
        self.timers = Timers(self.clusters, probation=lease)
        self.unplanned: dict[int, list[Job]] = {}  # batches with no prediction yet
        self.needs_plan = True
        self._stopping: dict[int, Job] = {}
        self._changes = Changes()
        self._touched: set[Subjob] = set()

    # Clusters and workers

    def cluster(self, name: str) -> Cluster:
        if name not in self.clusters:
            self.clusters[name] = Cluster(name)
        return self.clusters[name]

    def set_clusters(self, records: Iterable[ClusterRecord]) -> None:
        for record in records:
            cluster = self.cluster(record.name)
            cluster.assumed_speeds, cluster.draining = record.speeds, record.draining
            self._machines_changed(cluster)

    def add_worker(self, worker: WorkerRecord) -> None:
        cluster = self.cluster(worker.cluster)
        cluster.workers[worker.id] = worker
        self._machines_changed(cluster)

    def remove_worker(self, worker: WorkerRecord, now: float) -> None:
        """The worker is gone, and so are the attempts that it held."""
        held = sorted(self._held_by(worker), key=lambda found: found[2].started_at)
        suspects = [found for found in held if retries.is_suspect(found[0].tries.get(found[1]))]
        spared = {attempt for _, _, attempt in suspects[:-1]}
        for subjob, position, attempt in held:
            ending = Ending("lost", error=f"worker {worker.name} stopped answering")
            self._end(subjob, position, attempt.started_at, now, ending, attempt not in spared)
        cluster = self.clusters[worker.cluster]
        del cluster.workers[worker.id]
        cluster.unsynced.discard(worker.id)
        self._machines_changed(cluster)

    def confirm(self, worker: WorkerRecord, running: Collection[Start], now: float) -> None:
        """The worker has named all that it runs: any other attempt of its never reached it."""
        named = {start[:3] for start in running}
        for subjob, position, attempt in self._held_by(worker):
            if attempt[:3] not in named:
                ending = Ending("lost", error="the task never reached its worker")
                self._end(subjob, position, attempt.started_at, now, ending, charged=False)
        cluster = self.clusters[worker.cluster]
        cluster.unsynced.discard(worker.id)
        cluster.outdated = True

    # Users' requests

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
                self.subjobs[subjob.record.id] = subjob
                if subjob.release_at > now:
                    releases.add((subjob.release_at, subjob.record.cluster))
                if subjob.record.attempts:
                    self._restore_attempts(subjob)
        self.timers.await_releases(releases)
        self.needs_plan |= bool(jobs)

    def amend(self, job_id: int, state: str, weight: float, finished_at: float | None) -> None:
        """Follow a cancellation or a new weight that SQL already holds."""
        job = self.jobs.get(job_id)
        if job is None or job.stopping:
            return
        job.record.weight, self.needs_plan = weight, True
        if finished_at is None:
            self.backlog.reweight(job_id, weight)
        else:
            job.record.state, job.record.finished_at = state, finished_at
            self.backlog.remove(job_id)
            self._stop(job)

    # Workers' reports

    def start(self, worker: WorkerRecord, start: Start) -> None:
        subjob = self.subjobs.get(start.subjob)
        if subjob is None or (position := subjob.position(start.task)) is None:
            return
        taken = subjob.stages[position] >= Stage.RUNNING
        if taken or start.attempt < subjob.next_attempt(position):
            return
        key, speed = start[:3], worker.machines[start.machine]
        attempt = AttemptRecord(
            *key, worker.id, worker.name, start.machine, speed, "running", start.at
        )
        self._occupy(subjob, position, attempt)
        self._changes.attempts[key] = attempt
        self._touched.add(subjob)
        cluster, job = self.clusters[worker.cluster], subjob.job.record
        cluster.starts += 1
        if retries.is_suspect(subjob.tries.get(position)):
            self.timers.watch_suspect(cluster, start.at)
        if job.started_at is None or start.at < job.started_at:
            job.started_at = start.at
        if job.state == "queued":
            job.state = "running"

    def end(self, worker: WorkerRecord, outcome: Outcome, reported_at: float) -> None:
        start, ending = outcome.start, outcome.ending
        if not (found := self._running(worker, start)):
            self.start(worker, start)  # Redis may have lost that report
            if not (found := self._running(worker, start)):
                return
        if ending.result or ending.stdout or ending.stderr:
            self._changes.outputs[start[:3]] = ending.result, ending.stdout, ending.stderr
        charged = ending.state != "succeeded" and ending.cause != "handed_back"
        # A worker's interval can drift ahead of Redis's clock, but no end follows its own report.
        self._end(*found, start.at, min(outcome.at, reported_at), ending, charged)

    def show_progress(self, worker: WorkerRecord, progress: Progress) -> None:
        if self._running(worker, progress.start):
            self._changes.outputs[progress.start[:3]] = None, progress.stdout, progress.stderr

    # Changes for SQL

    def can_settle(self) -> bool:
        return any(map(self._has_stopped, self._stopping.values()))

    def take_changes(self, now: float) -> tuple[Changes, list[JobRecord]]:
        """Close the jobs that are through, and return all that changed, with those jobs."""
        changes, closed = self._changes, []
        changes.subjobs = [subjob.counts() for subjob in self._touched]
        for job in {subjob.job for subjob in self._touched}.union(self._stopping.values()):
            through = self._has_stopped(job) if job.stopping else job.at_rest
            if through:
                self._close(job)
                closed.append(job.record)
            changes.jobs.append(job.counts(now if through else None))
        self._changes, self._touched = Changes(), set()
        return changes, closed

    def _machines_changed(self, cluster: Cluster) -> None:
        if speeds := cluster.speeds:
            cluster.assumed_speeds = list(speeds.values())
        planned = speeds or dict(enumerate(cluster.assumed_speeds))
        self.backlog.set_machines(cluster.name, planned, cluster.working)
        cluster.outdated = self.needs_plan = True

    def _held_by(self, worker: WorkerRecord) -> list[tuple[Subjob, int, AttemptRecord]]:
        return [
            (subjob, position, attempt)
            for subjob in self.subjobs.values()
            for position, attempt in subjob.running.items()
            if attempt.worker_id == worker.id
        ]

    def _running(self, worker: WorkerRecord, start: Start) -> tuple[Subjob, int] | None:
        subjob = self.subjobs.get(start.subjob)
        if subjob is None or (position := subjob.position(start.task)) is None:
            return None
        attempt = subjob.running.get(position)
        if attempt and attempt.number == start.attempt and attempt.worker_id == worker.id:
            return subjob, position
        return None

    def _occupy(self, subjob: Subjob, position: int, attempt: AttemptRecord) -> None:
        subjob.move(position, Stage.RUNNING)
        subjob.running[position] = attempt
        if not subjob.job.stopping:
            self.backlog.started(attempt.subjob_id, position, attempt.machine, attempt.started_at)

    def _restore_attempts(self, subjob: Subjob) -> None:
        latest: dict[int, AttemptRecord] = {}
        for attempt in subjob.record.attempts:
            position = subjob.position(attempt.task) or 0
            latest[position] = attempt
            if attempt.state != "running":
                subjob.tries.setdefault(position, Tries()).count(attempt)
        for position, attempt in latest.items():
            if attempt.state == "running":
                self._occupy(subjob, position, attempt)
            else:
                self._requeue(subjob, position, attempt)

    def _end(
        self, subjob: Subjob, position: int, start: float, end: float, ending: Ending, charged: bool
    ) -> None:
        record, end, running = subjob.record, max(start, end), subjob.running.pop(position)
        attempt = AttemptRecord(
            *running[:7], ending.state, start, end, ending.exit_code, ending.error, charged
        )
        self._changes.attempts[attempt[:3]] = attempt
        self._touched.add(subjob)
        record.last_ended_at = max(end, record.last_ended_at or end)
        if ending.state == "succeeded":
            record.tasks_done += 1
            self._end_task(subjob, position, "succeeded")
            if not subjob.job.stopping:
                self.backlog.finished(record.id, position, end)
        elif subjob.job.stopping:
            self._end_task(subjob, position, "cancelled")
        else:
            final = ending.cause in ("refused", "permanent")
            self._retry_or_fail(subjob, position, attempt, final)

    def _retry_or_fail(
        self, subjob: Subjob, position: int, attempt: AttemptRecord, final: bool
    ) -> None:
        record, job = subjob.record, subjob.job.record
        about = {"job": job.id, "cluster": record.cluster, "task": attempt.task}
        log.info(
            "attempt %s: %s",
            attempt.state,
            attempt.error,
            extra=about | {"attempt": attempt.number},
        )
        tries = subjob.tries.setdefault(position, Tries())
        tries.count(attempt)
        if not (final or retries.exhausted(tries, record.actions[position].retries)):
            self.backlog.returned(record.id, position)
            self._requeue(subjob, position, attempt)
            return
        record.tasks_failed += 1
        self._end_task(subjob, position, "failed")
        self.backlog.dropped(record.id, position)
        why = f"lost {tries.losses} times: " if attempt.state == "lost" else ""
        job.error = job.error or f"task {attempt.task} on {record.cluster}: {why}{attempt.error}"
        if job.fail_fast:
            job.state, job.finished_at = "failed", attempt.finished_at
            self.backlog.remove(job.id)
            self._stop(subjob.job)

    def _requeue(self, subjob: Subjob, position: int, last: AttemptRecord) -> None:
        tries, ended_at = subjob.tries[position], last.finished_at or 0.0
        if last.state == "lost" and retries.is_suspect(tries):
            self.timers.hold_suspect(subjob, position)
        else:
            wait = retries.backoff(tries) if last.state == "failed" else 0.0
            self.timers.back_off(subjob, position, ended_at + wait)

    def _end_task(self, subjob: Subjob, position: int, state: str) -> None:
        subjob.move(position, Stage.ENDED)
        subjob.tries.pop(position, None)
        task = subjob.record.numbers[position]
        self._changes.ended_tasks.append((state, subjob.record.id, task))

    def _stop(self, job: Job) -> None:
        job.stopping = self.needs_plan = True
        self._stopping[job.record.id] = job
        self._touched.update(job.subjobs)
        for subjob in job.subjobs:
            cluster = self.clusters[subjob.record.cluster]
            cluster.closing[subjob.record.id], cluster.outdated = None, True

    def _has_stopped(self, job: Job) -> bool:
        for subjob in job.subjobs:
            cluster = self.clusters[subjob.record.cluster]
            last_start = cluster.closing[subjob.record.id]
            if last_start is None or cluster.collected < last_start or cluster.unsynced:
                return False
        return job.at_rest

    def _close(self, job: Job) -> None:
        record = job.record
        del self.jobs[record.id]
        self.unplanned.pop(record.batch_id, None)  # too late to call it a prediction
        for subjob in record.subjobs:
            del self.subjobs[subjob.id]
        if self._stopping.pop(record.id, None):
            for subjob in record.subjobs:
                del self.clusters[subjob.cluster].closing[subjob.id]
                self._changes.abandoned_subjobs.append(subjob.id)
            return
        self.backlog.remove(record.id)
        record.state = "failed" if record.error else "succeeded"
        record.finished_at = max(subjob.last_ended_at or 0.0 for subjob in record.subjobs)
