"""The part of a plan that the timeline shows: at each cluster, the next few tasks."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from sigmaq.planning.decision import Decision, PlannedTask
from sigmaq_db.plans import Upcoming

_LEAST_TASKS, _MOST_TASKS = 300, 3000
_TASKS_A_MACHINE = 3
_DEEPEST = 50_000  # further into one plan, finding the place would delay real work


class Outlook(NamedTuple):
    tasks: dict[str, list[Upcoming]]  # by cluster
    # The outlook is renewed when half of a cluster's shown tasks have started, if more follow.
    renew_at: float


def outlook(decision: Decision, machines: Mapping[str, int], since: float) -> Outlook:
    """Return each cluster's next tasks from `since` on. `machines` has the clusters' sizes."""
    fronts = {name: _front(decision, name, count, since) for name, count in machines.items()}
    snapshot = decision.snapshot
    sizes = np.diff(snapshot.pending.first_task).tolist()
    queued = dict(zip(snapshot.subjob_keys.tolist(), sizes, strict=True))
    # Tasks are taken in order of time across all clusters, since clusters share a movable subjob's
    # queue.
    placed = (zip(front.tasks, repeat(name)) for name, front in fronts.items())
    tasks: dict[str, list[Upcoming]] = {name: [] for name in fronts}
    for task, name in sorted(chain.from_iterable(placed), key=lambda pair: pair[0].start):
        if task.start >= since:
            held = [task.machine, *task.others]
            tasks[name].append(
                Upcoming(task.subjob, queued[task.subjob], held, task.start, task.end)
            )
        queued[task.subjob] -= 1
    return Outlook(tasks, min((front.renew_at for front in fronts.values()), default=math.inf))


class _Front(NamedTuple):
    tasks: list[PlannedTask]  # from the plan's first to the last that is shown
    renew_at: float


def _front(decision: Decision, cluster: str, machines: int, since: float) -> _Front:
    size = limit = min(max(_LEAST_TASKS, _TASKS_A_MACHINE * machines), _MOST_TASKS)
    while True:
        tasks = decision.upcoming(cluster, limit)
        first = bisect_left(tasks, since, key=lambda task: task.start)
        more = len(tasks) == limit < _DEEPEST
        if first + size <= len(tasks) or not more:
            break
        limit = min(4 * limit, _DEEPEST)
    follow = more or first + size < len(tasks)
    return _Front(tasks[: first + size], tasks[first + size // 2].start if follow else math.inf)
