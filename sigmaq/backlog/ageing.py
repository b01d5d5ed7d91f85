"""Which wide subjobs have been passed by later work for so long that they go first.

A promise protects a wide task only from those behind it in the order, and a narrow stream that is
ranked ahead of it need never leave a whole host free. So each waiting wide subjob has a clock. It
runs by the share of its sites' busy machines that later submissions hold, and is set back whenever
wide work as old as its own starts there. A batch therefore never ages against itself, and one that
does age takes about one part in `PATIENCE` + 1 of its sites, and not all.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.columns import copied, floats, overwrite
from sigmaq.backlog.fleet import Running
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.backlog.tables import Tables
from sigmaq.scheduling.instance import Floats, Ints

PATIENCE = 4.0  # times its longest task and a typical one: how long a subjob may be passed


class _Amounts(NamedTuple):
    cluster: Ints
    submitted: Floats
    amount: Floats

    def until(self, cluster: Ints, submitted: Floats) -> Floats:
        """For each pair: the total at that cluster, of the jobs submitted no later."""
        keys = self.cluster + 1j * self.submitted  # complex numbers sort as pairs do
        order = keys.argsort()
        keys, sums = keys[order], np.append(0.0, self.amount[order].cumsum())
        first = keys.real.searchsorted(cluster)
        total: Floats = sums[keys.searchsorted(cluster + 1j * submitted, "right")] - sums[first]
        return total


class Ageing:
    def __init__(self) -> None:
        self._starts = floats()  # since the last review, in threes as in `_Amounts`
        self._reviewed_at = -math.inf

    def started(self, cluster: int, submitted: float, area: float) -> None:
        """A wide task has started, which should take so many seconds of machines."""
        self._starts.extend((cluster, submitted, area))

    def review(self, tables: Tables, running: Running, snapshot: Snapshot, typical: float) -> float:
        """Mark the snapshot's aged subjobs. Returns when the next would age, as things stand."""
        now, shaped = snapshot.now, snapshot.shaped
        seconds, self._reviewed_at = max(now - self._reviewed_at, 0.0), now
        cells, self._starts = copied(self._starts).reshape(-1, 3).T, floats()
        if shaped is None or not (waits := _waiting(snapshot)).any():
            return math.inf

        instance, rows = shaped.instance, snapshot.subjob_rows[waits]
        submitted = snapshot.jobs.submitted[snapshot.job_rows[instance.job[waits]]]
        places = waits[shaped.place_subjob]
        owner = (waits.cumsum() - 1)[shaped.place_subjob[places]]
        site = snapshot.clusters[shaped.demands.site[places]]

        def as_old(amounts: _Amounts) -> Floats:
            return np.bincount(owner, amounts.until(site, submitted[owner])).astype(np.float64)

        passed, pace = copied(tables.subjobs.passed), copied(tables.subjobs.pace)
        served = as_old(_Amounts(*cells)) / np.bincount(owner, snapshot.machines.sizes[site])
        clock = passed[rows] + pace[rows] * (seconds if seconds < math.inf else 0.0)
        passed[rows] = np.maximum(clock - PATIENCE * served, 0.0)
        busy = _busy(tables, running)
        held = np.bincount(owner, np.bincount(busy.cluster, busy.amount, site.max() + 1)[site])
        pace[:] = 0.0
        pace[rows] = (held - as_old(busy)) / np.maximum(held, 1)
        overwrite(tables.subjobs.passed, passed)
        overwrite(tables.subjobs.pace, pace)

        longest = instance.duration[instance.first_task[:-1][waits]]
        left = PATIENCE * (longest + typical) - passed[rows]
        shaped.aged_since[waits] = np.where(left <= 0, submitted, np.inf)
        ageing = (left > 0) & (pace[rows] > 0)
        return now + float((left[ageing] / pace[rows][ageing]).min(initial=math.inf))


def _waiting(snapshot: Snapshot) -> NDArray[np.bool_]:
    """By subjob: whether it is wide, and lacks only room."""
    assert snapshot.shaped
    instance = snapshot.shaped.instance
    held_up = snapshot.stalled.copy()
    if snapshot.edges:
        held_up[snapshot.edges.child] = True
    held_up = held_up[instance.job] | (instance.release > 0)
    return snapshot.shaped.demands.wide & ~held_up


def _busy(tables: Tables, running: Running) -> _Amounts:
    """By running task: the machines that it holds."""
    job = copied(tables.subjobs.job)[running.subjob]
    machines = np.bincount(running.fellow_task, minlength=len(job)).astype(np.float64) + 1
    return _Amounts(running.cluster, copied(tables.jobs.submitted)[job], machines)
