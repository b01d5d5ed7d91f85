"""Which wide subjobs have been passed by later work for so long that they go first.

A promise protects a wide task only from those behind it in the order, and a narrow stream that is
ranked ahead of it need never leave a whole host free. So each waiting wide subjob has a clock. It
runs by the share of its sites' busy machines that later submissions hold, so a batch never ages
against itself. It restarts when a task of its own starts, and is set back when other wide work as
old does, so that a long queue of wide jobs does not take its sites over.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.columns import copied, floats, overwrite
from sigmaq.backlog.fleet import Running
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.backlog.tables import Tables
from sigmaq.kernels.arrays import Floats, Ints, totals

# A subjob may be passed for as long as its longest task, which later work would then wait for, and
# for so many times as long as the running tasks, during which a host would have to stand half idle.
PATIENCE = 16.0
# When a wide task starts, the clocks of the subjobs that are no older go back by this many seconds
# for each second that the task would take on all of their sites' machines.
SETBACK = 4.0
_INSTANT = 1e-3  # seconds: a floor that keeps logarithms finite


class _Amounts(NamedTuple):
    cluster: Ints
    submitted: Floats
    amount: Floats

    def until(self, cluster: Ints, submitted: Floats) -> Floats:
        """For each cluster and time, sum that cluster's amounts of jobs submitted by then."""
        keys = self.cluster + 1j * self.submitted  # complex numbers sort as pairs do
        order = keys.argsort()
        keys, sums = keys[order], np.append(0.0, self.amount[order].cumsum())
        first = keys.real.searchsorted(cluster)
        total: Floats = sums[keys.searchsorted(cluster + 1j * submitted, "right")] - sums[first]
        return total


class Ageing:
    """Advances the age of each waiting wide subjob. A subjob goes first once its age is 1."""

    def __init__(self) -> None:
        # The starts since the last review are stored flat, as the three fields of `_Amounts`.
        self._starts = floats()
        self._reviewed_at = 0.0

    def started(self, tables: Tables, row: int, cluster: int, area: float) -> None:
        """Reset a wide subjob's age, as its task has started and costs `area` machine-seconds."""
        tables.subjobs.age[row] = tables.subjobs.pace[row] = 0.0
        submitted = tables.jobs.submitted[tables.subjobs.job[row]]
        self._starts.extend((cluster, submitted, area))

    def review(
        self, tables: Tables, running: Running, seconds: Floats, snapshot: Snapshot
    ) -> float:
        """Mark the snapshot's aged subjobs. Returns when the next would age, as things stand.

        `seconds` is by running task: its estimate.
        """
        now, shaped = snapshot.now, snapshot.shaped
        elapsed = max(now - self._reviewed_at, 0.0)
        self._reviewed_at = now
        cells, self._starts = copied(self._starts).reshape(-1, 3).T, floats()
        if shaped is None or not (waits := _waiting(snapshot)).any():
            return math.inf

        instance, rows = shaped.instance, snapshot.subjob_rows[waits]
        submitted = snapshot.jobs.submitted[snapshot.job_rows[instance.job[waits]]]
        places = waits[shaped.place_subjob]
        owner = (waits.cumsum() - 1)[shaped.place_subjob[places]]
        site = snapshot.clusters[shaped.demands.site[places]]

        def as_old(amounts: _Amounts) -> Floats:
            return totals(owner, amounts.until(site, submitted[owner]), len(rows))

        def in_all(cluster: Ints, amount: Floats | None) -> Floats:
            by_cluster = np.bincount(cluster, amount, len(snapshot.machines.names))
            return totals(owner, by_cluster[site].astype(np.float64), len(rows))

        # The mean is geometric, as one task that hangs would raise an arithmetic mean without end.
        logarithms = in_all(running.cluster, np.log(seconds + _INSTANT))
        usual = np.exp(logarithms / np.maximum(in_all(running.cluster, None), 1))
        patience = instance.duration[instance.first_task[:-1][waits]] + PATIENCE * usual
        served = as_old(_Amounts(*cells)) / np.bincount(owner, snapshot.machines.sizes[site])
        busy = _busy(tables, running)
        held = in_all(busy.cluster, busy.amount)

        age, pace = copied(tables.subjobs.age), copied(tables.subjobs.pace)
        age[rows] = np.maximum(age[rows] + pace[rows] * elapsed - SETBACK * served / patience, 0.0)
        pace[:] = 0.0
        pace[rows] = (held - as_old(busy)) / np.maximum(held, 1) / patience
        overwrite(tables.subjobs.age, age)
        overwrite(tables.subjobs.pace, pace)

        shaped.aged_since[waits] = np.where(age[rows] >= 1, submitted, np.inf)
        ageing = rows[(age[rows] < 1) & (pace[rows] > 0)]
        return now + float(((1 - age[ageing]) / pace[ageing]).min(initial=math.inf))


def _waiting(snapshot: Snapshot) -> NDArray[np.bool_]:
    """Return, for each subjob, whether it is wide and waits only for room on a host."""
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
