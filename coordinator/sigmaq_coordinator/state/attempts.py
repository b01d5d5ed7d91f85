"""The transitions of attempts and tasks, as workers report them.

    attempt   running → succeeded | failed | cancelled | lost
    task      pending → succeeded | failed | cancelled

An event that does not fit the present state is late or repeated, and changes nothing.
"""

import logging
from typing import TYPE_CHECKING

from sigmaq.model.shapes import PLAIN
from sigmaq_coordinator.state import retries
from sigmaq_coordinator.state.health import Label
from sigmaq_coordinator.state.work import Stage, Subjob, Task, Tries
from sigmaq_db.open_work import AttemptRecord
from sigmaq_db.progress import Printed, Resting, TaskEnd
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.messages import Ending, Outcome, Progress, Report, Start

if TYPE_CHECKING:
    from sigmaq_coordinator.state.ledger import Ledger

log = logging.getLogger(__name__)

_UNSTARTED = ("unfit", "refused")
_OUTCOME_LOST = Ending("lost", error="its machine went on, and its outcome never came")


class Attempts:
    def __init__(self, ledger: "Ledger") -> None:
        self._ledger = ledger
        self._backlog = ledger.backlog

    def restore(self, subjob: Subjob) -> None:
        """Restore the running attempts and retry counts that SQL has for the subjob's tasks."""
        latest: dict[int, AttemptRecord] = {}
        for attempt in subjob.record.attempts:
            position = subjob.position(attempt.task) or 0
            latest[position] = attempt
            if attempt.state != "running":
                subjob.tries.setdefault(position, Tries()).count(attempt)
        for position, attempt in latest.items():
            if attempt.state == "running":
                self._occupy(Task(subjob, position), attempt)
            else:
                self._requeue(Task(subjob, position), attempt)

    def start(self, worker: WorkerRecord, start: Start) -> None:
        if task := self._ledger.task(worker, start.subjob, start.task):
            self._begin(worker, task, start)

    def _begin(self, worker: WorkerRecord, task: Task, start: Start) -> bool:
        """Open the attempt if the reported start is valid and new. Return whether it was opened."""
        if task.stage >= Stage.RUNNING or start.attempt != task.next_attempt:
            return False
        machines = {start.machine, *start.others}
        if len(machines) != task.subjob.record.shape.cpus or not worker.machines.keys() >= machines:
            return False
        running = self._ledger.clusters[worker.cluster].running
        for machine in machines:
            if (earlier := running.get(machine)) and earlier.attempt.started_at <= start.at:
                self.close(earlier, start.at, _OUTCOME_LOST, charged=False)
        self.open(worker, task, start)
        return True

    def open(self, worker: WorkerRecord, task: Task, start: Start) -> None:
        attempt = AttemptRecord(
            subjob_id=start.subjob,
            task=start.task,
            number=start.attempt,
            cluster=worker.cluster,
            worker_id=worker.id,
            worker=worker.name,
            machine=start.machine,
            speed=worker.machines[start.others[-1] if start.others else start.machine],
            state="running",
            started_at=start.at,
            others=start.others,
        )
        self._ledger.note_taken(task)
        self._occupy(task, attempt)
        self._ledger.changes.attempts[attempt.key] = attempt
        self._ledger.touched.add(task.subjob)
        if retries.is_suspect(task.tries):
            self._ledger.timers.watch_suspect(task, start.at)
        job = task.subjob.job.record
        if job.started_at is None or start.at < job.started_at:
            job.started_at = start.at
        if job.state == "queued":
            job.state = "running"

    def end(self, worker: WorkerRecord, outcome: Outcome, reported_at: float) -> None:
        start, ending = outcome.start, outcome.ending
        task = self._ledger.task(worker, start.subjob, start.task)
        # A short task's start has no report of its own, and Redis may have lost any other's.
        if not (task and (_is_running(task, worker, start) or self._begin(worker, task, start))):
            return
        if ending.result or ending.stdout or ending.stderr:
            printed = Printed(ending.result, ending.stdout, ending.stderr, ending.conversion)
            self._ledger.changes.outputs[start.key] = printed
        # A worker's interval can drift ahead of Redis's clock, but no end follows its own report.
        end = min(outcome.at, reported_at)
        moves_on = self._judge_worker(worker, task, ending, end)
        charged = not (moves_on or ending.state == "succeeded" or ending.cause == "handed_back")
        if ending.state == "failed" and (ending.cause in _UNSTARTED or self._has_choice(task)):
            ending = ending._replace(error=f"{ending.error} (worker {worker.name})")
        # The start is later than the recorded one if a lost reply made the task be granted again.
        task.attempt.started_at = start.at
        # The backlog is told how long the task ran before its worker's lifetime ended. Otherwise
        # the task could go to another worker with too little time, and be cut short again.
        if ending.cause == "handed_back" and worker.ends_at and not task.subjob.job.stopping:
            work = (end - start.at) * task.attempt.speed
            self._backlog.cut_short(start.subjob, task.position, work)
        self.close(task, end, ending, charged)

    def show_progress(self, worker: WorkerRecord, progress: Progress) -> None:
        task = self._ledger.task(worker, progress.start.subjob, progress.start.task)
        if task and _is_running(task, worker, progress.start):
            printed = Printed(None, progress.stdout, progress.stderr)
            self._ledger.changes.outputs[progress.start.key] = printed

    def follows_a_gap(self, worker: WorkerRecord, turn: Report) -> bool:
        """Whether one of the turn's machines runs an attempt that the turn does not account for."""
        running = self._ledger.clusters[worker.cluster].running
        starts = [*(outcome.start for outcome in turn.ended), *turn.started]
        first = {each: s.key for s in reversed(starts) for each in (s.machine, *s.others)}
        return any(running[each].attempt.key != first[each] for each in first.keys() & running)

    def _has_choice(self, task: Task) -> bool:
        """Return whether the task's sites have more than one worker."""
        return len(self._ledger.eligibility.holders(task.subjob.record.sites, PLAIN)) > 1

    def _occupy(self, task: Task, attempt: AttemptRecord) -> None:
        subjob, position = task
        subjob.move(position, Stage.RUNNING)
        subjob.running[position] = attempt
        self._ledger.handover.note(subjob)
        machines = attempt.machine, *attempt.others
        for machine in machines:
            self._ledger.clusters[attempt.cluster].running.setdefault(machine, task)
        if not subjob.job.stopping:
            self._backlog.started(
                attempt.subjob_id, position, attempt.cluster, machines, attempt.started_at
            )

    def _judge_worker(self, worker: WorkerRecord, task: Task, ending: Ending, end: float) -> bool:
        """Learn what the ending says of the worker. Returns whether the task moves to another."""
        eligibility, unstarted = self._ledger.eligibility, ending.cause in _UNSTARTED
        moves_on = unstarted and eligibility.could_not_start(worker.id, *task)
        if unstarted or eligibility.could_start(worker.id, *task):
            self._ledger.clusters.outdate(task.subjob.record.sites)
        if ending.state == "succeeded":
            eligibility.health.succeeded(worker.id, task.labels, end)
        elif ending.state == "failed" and ending.retry_in is None:
            self._note_failure(worker, task, ending, end)
        return moves_on

    def _note_failure(self, worker: WorkerRecord, task: Task, ending: Ending, end: float) -> None:
        sites = self._ledger.clusters.at(task.subjob.record.sites)
        health, lasted = self._ledger.eligibility.health, end - task.attempt.started_at

        def outlasting(label: Label) -> list[str]:
            return [
                other.attempt.worker_id
                for cluster in sites
                for other in set(cluster.running.values())
                if end - other.attempt.started_at > 2 * lasted and label in other.labels
            ]

        for id in health.failed(worker.id, task.labels, end, outlasting):
            if rest := health.resting.get(id):
                why = f"it fails tasks of job {task.subjob.job.record.id} that others do not"
                message = "worker %s rests for %g s, as %s: %s"
                about = {"cluster": worker.cluster}
                log.warning(message, worker.name, rest.seconds, why, ending.error, extra=about)
                self._ledger.changes.rests.append(Resting(rest.until, why, id))
            else:
                self._ledger.changes.rests.append(Resting(None, None, id))
            for cluster in sites:
                self._ledger.machines_changed(cluster)

    def close(self, task: Task, end: float, ending: Ending, charged: bool) -> None:
        """End the running attempt, and then end or requeue its task.

        Only a `charged` attempt counts towards the task's limits on failures and losses.
        """
        subjob, position = task
        record, attempt = subjob.record, subjob.running.pop(position)
        by_machine = self._ledger.clusters[attempt.cluster].running
        for machine in (attempt.machine, *attempt.others):
            if by_machine.get(machine) == task:
                del by_machine[machine]
        end = max(attempt.started_at, end)
        user, machines = subjob.job.record.submitted_by, 1 + len(attempt.others)
        self._ledger.use.note_end(attempt.cluster, user, machines, end - attempt.started_at)
        attempt.state = ending.state
        attempt.finished_at = end
        attempt.exit_code = ending.exit_code
        attempt.error = ending.error
        attempt.charged = charged
        attempt.retry_at = retries.asked_for(ending, end)
        attempt.peak_memory = ending.peak_memory
        attempt.cpu_seconds = ending.cpu_seconds
        self._ledger.changes.attempts[attempt.key] = attempt
        self._ledger.touched.add(subjob)
        record.last_ended_at = max(end, record.last_ended_at or end)
        if ending.state == "succeeded":
            record.tasks_done += 1
            self._end_task(task, "succeeded")
            if not subjob.job.stopping:
                self._backlog.finished(record.id, position, end)
        elif subjob.job.stopping:
            self._end_task(task, "cancelled")
        else:
            final = charged and ending.cause in ("refused", "permanent")
            self._retry_or_fail(task, attempt, final)

    def _retry_or_fail(self, task: Task, attempt: AttemptRecord, final: bool) -> None:
        subjob, position = task
        record, job = subjob.record, subjob.job.record
        about = {"job": job.id, "cluster": attempt.cluster, "task": attempt.task}
        about |= {"attempt": attempt.number, "worker": attempt.worker}
        log.info("attempt %s: %s", attempt.state, attempt.error, extra=about)
        tries = subjob.tries.setdefault(position, Tries())
        tries.count(attempt)
        spent = final or retries.exhausted(tries, record.actions[position].retries)
        if attempt.retry_at is not None or not spent:
            self._backlog.returned(record.id, position)
            self._requeue(task, attempt)
            return
        record.tasks_failed += 1
        self._end_task(task, "failed")
        self._backlog.dropped(record.id, position)
        why = f"lost {tries.losses} times: " if attempt.state == "lost" else ""
        job.error = job.error or f"task {attempt.task} on {attempt.cluster}: {why}{attempt.error}"
        if job.fail_fast:
            self._ledger.end_early(subjob.job, "failed", attempt.finished_at or 0.0)

    def _requeue(self, task: Task, last: AttemptRecord) -> None:
        tries, ended_at = task.subjob.tries[task.position], last.finished_at or 0.0
        if last.retry_at is not None:
            self._ledger.timers.back_off(task, last.retry_at)
        elif last.state == "lost" and retries.is_suspect(tries):
            self._ledger.timers.hold_suspect(task)
        else:
            wait = retries.backoff(tries) if last.state == "failed" and last.charged else 0.0
            self._ledger.timers.back_off(task, ended_at + wait)

    def _end_task(self, task: Task, state: str) -> None:
        subjob, position = task
        subjob.move(position, Stage.ENDED)
        subjob.tries.pop(position, None)
        ended = TaskEnd(state, subjob.record.id, subjob.record.numbers[position])
        self._ledger.changes.ended_tasks.append(ended)


def _is_running(task: Task, worker: WorkerRecord, start: Start) -> bool:
    attempt = task.subjob.running.get(task.position)
    return bool(attempt and attempt.number == start.attempt and attempt.worker_id == worker.id)
