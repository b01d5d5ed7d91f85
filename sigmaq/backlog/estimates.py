"""How long unfinished tasks will take, given all that has been seen so far."""

from typing import NamedTuple

import numpy as np

from sigmaq.backlog.columns import copied
from sigmaq.backlog.fleet import Running
from sigmaq.backlog.tables import Tables
from sigmaq.dispatch.rule import overdue_after
from sigmaq.kernels.arrays import Floats

OVERRUN = 1.5  # an overdue task is expected to last this many times as long as it has so far
ROUNDING = 1e-6  # a scale this near 1 is the clock's rounding, which must not break ties


class Estimates(NamedTuple):
    scale: Floats  # by subjob row
    seconds: Floats  # by running task: from its start to its end


def estimate(tables: Tables, running: Running, typical: float, now: float) -> Estimates:
    """Estimate each subjob's scale, and each running task's duration.

    A subjob's own tasks count most, then its job's tasks of the same kind, then history.
    """
    subjobs = tables.subjobs
    level = copied(tables.kinds.level)
    prior = np.where(level >= 0, level, typical)[copied(subjobs.kind)]
    family, trust = copied(subjobs.family), copied(subjobs.trust)

    def scales(work: Floats, base: Floats) -> Floats:
        family_work, family_base = (np.bincount(family, sums)[family] for sums in (work, base))
        pooled = (family_work + trust * prior) / (family_base + trust)
        scale: Floats = (work + trust * pooled) / (base + trust)
        scale[abs(scale - 1) < ROUNDING] = 1.0
        return scale

    work, base = copied(subjobs.seen_work), copied(subjobs.seen_base)
    scale, elapsed = scales(work, base), now - running.start
    unit = running.base / running.speed
    seconds = unit * scale[running.subjob]
    late = elapsed > overdue_after(seconds)
    if late.any():
        # Overdue tasks count as evidence before they end. Otherwise the longest tasks would be the
        # last to correct the estimates.
        telling = late & (running.base > 0)
        owner, expected = running.subjob[telling], OVERRUN * elapsed
        work += np.bincount(owner, (expected * running.speed)[telling], len(work))
        base += np.bincount(owner, running.base[telling], len(base))
        scale = scales(work, base)
        seconds = np.maximum(unit * scale[running.subjob], expected * late)
    return Estimates(scale, np.maximum(seconds, elapsed))
