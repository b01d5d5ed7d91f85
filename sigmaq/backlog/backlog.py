"""The bookkeeping that the coordinator and the simulator share: events in, snapshots out."""

import math
from array import array
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.account import Account, Funds, Statement
from sigmaq.backlog.ageing import Ageing
from sigmaq.backlog.arrivals import Arrivals, Recent
from sigmaq.backlog.columns import copied, overwrite
from sigmaq.backlog.distant import Distant, find_distant
from sigmaq.backlog.estimates import Estimates, estimate
from sigmaq.backlog.fleet import Fleet, Running
from sigmaq.backlog.history import LEAST_EVIDENCE, History, kinds_of
from sigmaq.backlog.jobs import NewJob
from sigmaq.backlog.snapshot import Snapshot, take_snapshot
from sigmaq.backlog.tables import Entry, Tables
from sigmaq.backlog.users import Users
from sigmaq.model.shapes import PLAIN, Capacity
from sigmaq.scheduling.policy import Policy

# An estimate has drifted, and is worth a new plan, once it is off by the factor `DRIFT` and by
# `DRIFT_SECONDS` of work. Plans for drift are also at least `DRIFT_SECONDS` apart.
DRIFT = 1.3
DRIFT_SECONDS = 1.0
UNFINISHED = 1.15  # a task that was cut short is taken to need this many times what it had
ALARM = 2.0  # a task that has run this many times its estimate is drift too


class Backlog:
    """Unfinished work and what is known of its durations. One thread owns it."""

    def __init__(self, policy: Policy | None = None) -> None:
        self.history = History()
        self._policy = policy or Policy("auto")
        self._tables, self._fleet, self._arrivals = Tables(self.history), Fleet(), Arrivals()
        self._account, self._ageing = Account(), Ageing()
        self._users = Users() if self._policy.fair_share else None
        self._aged: Collection[int] = ()  # the subjobs that the last snapshot put first
        self._unplanned: set[int] = set()  # open jobs that no snapshot has held
        self._grades: Mapping[int, int] = {}  # by subjob
        self._planned_at = -math.inf
        # `_slip` is how far the tasks that finished since the last plan ran over their estimates.
        self._planned_work = self._slip = 0.0
        self._drift_at = math.inf  # no drift shows before this, unless a task ends
        self._drifted = False
        self.next_deadline = math.inf  # when work has waited too long, or the reserve lapses
        self.out_of_turn = False  # since the last snapshot, a task has started before a longer one

    def copy_for_planning(self, parents: Iterable[int] = ()) -> "Backlog":
        """A copy for another thread, which may add jobs and machines to it and take snapshots.

        Those jobs may wait for `parents`. The copy has seen no arrivals, so it gets no reserve.
        """
        twin = Backlog(self._policy)
        twin.history = self.history.copy()
        twin._tables = self._tables.copy_for_planning(twin.history, parents)
        twin._fleet = self._fleet.copy()
        twin._users = self._users and self._users.copy()
        return twin

    def set_machines(
        self,
        cluster: str,
        speeds: Mapping[int, float],
        online: bool,
        hosts: Sequence[Capacity] = (),
    ) -> None:
        """Give speeds by machine index. Jobs at an offline cluster get no predicted finish.

        Without `hosts`, the cluster is one host with no GPUs and no limit on memory.
        """
        self._fleet.set_machines(cluster, speeds, online, hosts)

    def set_shares(self, shares: Mapping[str, float]) -> None:
        if self._users:
            self._users.shares = shares

    def add(self, jobs: Sequence[NewJob]) -> None:
        for job in jobs:
            self._tables.add(job, self._fleet.home)
            self._unplanned.add(job.key)
        for job in jobs:
            self._tables.link(job)
        for _, members in groupby(jobs, attrgetter("batch")):
            batch = list(members)
            if self._users and self._users.add(batch):
                # No machine is kept from one user for the sake of another's arrivals.
                self._arrivals = Arrivals()
                self._account = Account()
            if self._policy.algorithm == "auto":
                self._arrivals.record(batch, self._tables, self._fleet)
                self._account.fade()

    def remove(self, job: int) -> None:
        tables = self._tables
        for entry in tables.job_entries[job].subjobs:
            if entry.finished < (size := tables.subjobs.size[entry.row]):
                self._fleet.vacate_all(entry.given.key, size)
        tables.remove(job)
        if self._users:
            self._users.remove(job)
        self._unplanned.discard(job)
        if tables.wants_sweep():
            self._fleet.renumber(tables.sweep())

    def reweight(self, job: int, weight: float) -> None:
        self._tables.jobs.weight[self._tables.job_entries[job].row] = weight

    def queue(self, subjob: int) -> tuple["array[int]", "array[float]"]:
        """All the subjob's positions and base durations, in the order that they are handed out."""
        span, tasks = self._tables.span(self._tables.entries[subjob]), self._tables.tasks
        return tasks.position[span], tasks.base[span]

    def scale(self, subjob: int) -> float:
        """The factor from the subjob's base durations to its estimates, as last planned."""
        return self._tables.subjobs.scale[self._tables.entries[subjob].row]

    def started(
        self, subjob: int, position: int, cluster: str, machines: Sequence[int], now: float
    ) -> None:
        tables = self._tables
        entry = tables.entries[subjob]
        row, task = entry.row, tables.task_row(entry, position)
        base, site = tables.tasks.base[task], self._fleet.number(cluster)
        tables.set_pending(entry, task, False)
        if base < tables.tasks.base[entry.first_task]:
            pending = tables.tasks.pending
            self.out_of_turn |= bool(pending[entry.first_task] or pending[task - 1])
        speed = self._fleet.speed(site, machines)
        seconds = base * tables.subjobs.scale[row] / speed
        alarm = now + ALARM * seconds + DRIFT_SECONDS
        grade = self._grades.get(subjob, 0)
        self._fleet.occupy((subjob, position), row, grade, site, machines, speed, base, now, alarm)
        if alarm < self._drift_at:
            self._drift_at = alarm
        if entry.given.shape != PLAIN:
            # A typical task's length approximates how long the machines waited for one another.
            waited = self.history.typical
            self._ageing.started(tables, row, site, area=(waited + seconds) * len(machines))
            # An aged subjob loses its place at the front once a task starts, so a new plan is due.
            self._drifted |= subjob in self._aged

    def finished(self, subjob: int, position: int, now: float) -> None:
        """The task succeeded: learn from how long it took."""
        tables = self._tables
        entry, work = tables.entries[subjob], self._fleet.vacate((subjob, position), now)
        task = tables.task_row(entry, position)
        tables.set_pending(entry, task, False)
        if work is not None:
            self._learn_subjob(entry, tables.tasks.base[task], work)
            if entry.given.kinds and (label := entry.given.kinds[position]) is not None:
                self._learn_kind(label, entry.given.durations[position], work)

    def cut_short(self, subjob: int, position: int, work: float) -> None:
        """Learn from a task that was stopped unfinished after `work` seconds at speed 1."""
        tables, entry = self._tables, self._tables.entries[subjob]
        base, row = tables.tasks.base[tables.task_row(entry, position)], entry.row
        seen = tables.subjobs.seen_base[row]
        # The planned scale is not used here, as this task's own overrun has already raised it.
        believed = tables.subjobs.seen_work[row] / seen if seen else float(entry.kind.stated)
        if base > 0 and work > base * believed:
            tables.subjobs.seen_work[row] += UNFINISHED * work
            tables.subjobs.seen_base[row] += base

    def returned(self, subjob: int, position: int) -> None:
        """Mark a task as pending again."""
        self._stop(subjob, position, pending=True)

    def dropped(self, subjob: int, position: int) -> None:
        """Remove a task without learning anything about durations from it."""
        self._stop(subjob, position, pending=False)

    @property
    def next_review(self) -> float:
        """`replan_due` stays false until this time, unless a task starts or ends."""
        # This property is read at every event, so it avoids calls to `min` and `max`.
        drift_at = self._planned_at + DRIFT_SECONDS
        if not self._drifted and self._drift_at > drift_at:
            drift_at = self._drift_at
        return drift_at if drift_at < self.next_deadline else self.next_deadline

    def replan_due(self, now: float) -> bool:
        """Return whether drift or a deadline calls for a new plan."""
        if now < self.next_review:
            return False
        # The task that set `_drift_at` may have ended since, so the time is worked out again.
        self._drift_at = self._fleet.first_alarm()
        return now >= self.next_review

    def snapshot(self, now: float, horizon: float | None = None) -> Snapshot:
        """The work that is left. Drift is measured from the latest snapshot.

        With a `horizon`, it may leave out the jobs that cannot start by then: see `Distant`.
        """
        tables, fleet = self._tables, self._fleet
        running, recent = fleet.running(), self._arrivals.recent(now)
        estimates = estimate(tables, running, self.history.typical, now)
        distant = None if horizon is None else find_distant(tables, running, now, horizon)
        new_jobs = len(self._unplanned)
        if distant and new_jobs:
            new_jobs -= int(np.isin(distant.keys, list(self._unplanned), kind="sort").sum())
        funds = self._account.settle(now, len(fleet.machines().names), new_jobs)
        snapshot = self._take(running, estimates, recent, funds, now, distant)
        self._unplanned.clear()

        overwrite(tables.subjobs.scale, estimates.scale)
        fleet.set_alarms(running, running.start + ALARM * estimates.seconds + DRIFT_SECONDS)
        self._planned_at, self._drift_at = now, fleet.first_alarm()
        self._planned_work = float(snapshot.pending.duration.sum() + estimates.seconds.sum())
        self._drifted, self.out_of_turn, self._slip = False, False, 0.0
        ages_at = self._ageing.review(tables, running, estimates.seconds, snapshot)
        self._aged = set(snapshot.subjob_keys[snapshot.shaped.aged]) if snapshot.shaped else ()
        self.next_deadline = max(ages_at, now + DRIFT_SECONDS)
        if self._policy.max_wait is not None:
            limits = snapshot.jobs.release[snapshot.job_rows] + self._policy.max_wait
            self.next_deadline = float(
                np.min(limits, initial=self.next_deadline, where=limits > now)
            )
        if distant:
            self.next_deadline = min(self.next_deadline, distant.review_at)
        return snapshot

    def survey(self, now: float) -> Snapshot:
        """All the work that is left, for a forecast. Unlike `snapshot`, this changes nothing."""
        running = self._fleet.running()
        estimates = estimate(self._tables, running, self.history.typical, now)
        funds = Account().settle(now, len(self._fleet.machines().names), new_jobs=0)
        return self._take(running, estimates, None, funds, now, None)

    def adopt(self, grades: Mapping[int, int], statement: Statement | None) -> None:
        """Note the published reserve: its grades by subjob, and its entries for the account."""
        self._grades = grades
        if statement:
            self._account.enter(statement)
        if statement and grades:
            # The lapse must come after the plan, even if the sum below rounds down.
            later = math.nextafter(statement.time, math.inf)
            lapse = max(statement.time + statement.lapses_in, later)
            self.next_deadline = min(self.next_deadline, lapse)

    def _take(
        self,
        running: Running,
        estimates: Estimates,
        recent: Recent | None,
        funds: Funds,
        now: float,
        distant: Distant | None,
    ) -> Snapshot:
        tables = self._tables
        is_open = copied(tables.jobs.open).view(bool)
        kept = distant.kept if distant else is_open
        snapshot = take_snapshot(tables, self._fleet, running, estimates, recent, funds, now, kept)
        if self._users:
            snapshot = _among(self._users, snapshot, kept[is_open])
        return replace(snapshot, distant=distant) if distant else snapshot

    def _stop(self, subjob: int, position: int, pending: bool) -> None:
        self._fleet.vacate((subjob, position))
        entry = self._tables.entries[subjob]
        self._tables.set_pending(entry, self._tables.task_row(entry, position), pending)

    def _learn_subjob(self, entry: Entry, base: float, work: float) -> None:
        subjobs, row = self._tables.subjobs, entry.row
        entry.finished = count = entry.finished + 1
        planned = subjobs.scale[row]
        if abs(error := work - base * planned) > LEAST_EVIDENCE:
            self._slip += error
            if abs(self._slip) > (DRIFT - 1) * self._planned_work + DRIFT_SECONDS:
                self._drifted = True
        # Only a subjob's first task counts, or the largest subjobs would decide what is typical.
        if count == 1:
            self.history.learn_typical(work)
        if base > 0:
            subjobs.seen_work[row] += work
            subjobs.seen_base[row] += base
            # Looking only as the evidence doubles bounds the plans that one subjob can cause.
            if count & (count - 1) == 0 and subjobs.seen_base[row] >= subjobs.trust[row]:
                seen = subjobs.seen_work[row] / subjobs.seen_base[row]
                self._compare(planned, seen, base * (subjobs.size[row] - count))

    def _learn_kind(self, label: str, stated: float | None, work: float) -> None:
        self.history.learn_kind(label, stated, work)
        levels = self._tables.kinds.level
        for kind in kinds_of(label):
            if (row := self._tables.kind_rows.get(kind)) is not None:
                before, levels[row] = levels[row], self.history.level(kind)
                if math.isnan(before):
                    self._compare(self.history.typical, levels[row], 1.0)

    def _compare(self, planned: float, seen: float, base_left: float) -> None:
        """Note drift if the `seen` scale differs enough from the `planned` one to matter."""
        low, high = sorted((planned, seen))
        if high > DRIFT * low and (high - low) * base_left > DRIFT_SECONDS:
            self._drifted = True


def _among(users: Users, snapshot: Snapshot, kept: NDArray[np.bool_]) -> Snapshot:
    """Adapt a snapshot to fair share.

    The reserve stays only if no one but the latest submitter has pending tasks. `kept` says, for
    each open job, whether the snapshot includes it.
    """
    sharing = users.sharing()
    sharing = sharing._replace(user=sharing.user[kept])
    waiting = np.unique(sharing.user[snapshot.job_rows[snapshot.pending.job]]).tolist()
    if waiting in ([], [users.latest]):
        return snapshot
    return replace(snapshot, recent=None, sharing=sharing if len(waiting) > 1 else None)
