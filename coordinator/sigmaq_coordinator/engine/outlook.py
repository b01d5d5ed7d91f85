"""The part of a plan that the timeline shows: at each cluster, the next few tasks."""

import math
from bisect import bisect_left
from collections import Counter
from typing import NamedTuple

from sigmaq.planning.decision import Decision, PlannedTask

_LEAST_TASKS, _MOST_TASKS = 300, 3000
_TASKS_A_MACHINE = 3
_DEEPEST = 50_000  # further into one plan, finding the place would delay real work


class Outlook(NamedTuple):
    tasks: list[PlannedTask]
    passed: Counter[int]  # by job, the tasks that the plan starts before these
    renew_at: float  # when half of these will have started, if more follow


def outlook(decision: Decision, cluster: str, machines: int, since: float) -> Outlook:
    size = limit = min(max(_LEAST_TASKS, _TASKS_A_MACHINE * machines), _MOST_TASKS)
    while True:
        tasks = decision.upcoming(cluster, limit)
        first = bisect_left(tasks, since, key=lambda task: task.start)
        more = len(tasks) == limit < _DEEPEST
        if first + size <= len(tasks) or not more:
            break
        limit = min(4 * limit, _DEEPEST)
    shown = tasks[first : first + size]
    passed = Counter(task.job for task in tasks[:first])
    follow = more or first + size < len(tasks)
    return Outlook(shown, passed, shown[size // 2].start if follow else math.inf)
