"""The tables that the dispatch rule reads and writes. Records refer to each other by row number.

A *place* is a subjob's entry in the order of one of its clusters. A *tier* is a host's machines of
one speed. A place's *grade* limits how many machines its tasks may use, which keeps a reserve.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import NONE, Floats, Ints

GRADES = 8
LOOKAHEAD = 256  # A claim leaves at most this many tasks to faster machines.
# A task's `following` field has this value once the task has started.
TAKEN = cast(int, np.int64(-2))

Table = NDArray[Any]


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, list(fields.items())), align=True)


_INT, _FLOAT = np.int64, np.float64
HEAP_NODE = {"key": _FLOAT, "left": _INT, "right": _INT}

_TASK = record(
    work=_FLOAT,  # The task's estimated seconds are this times its subjob's scale.
    following=_INT,  # This is the subjob's next pending task.
)
_SUBJOB = record(
    first_task=_INT,  # This is the subjob's first pending task.
    scale=_FLOAT,
    ready=np.bool_,
)
_PLACE = record(
    **HEAP_NODE,  # A ready place is in its grade's queue.
    subjob=_INT,
    cluster=_INT,
    rank=_FLOAT,
    grade=_INT,
)
_MACHINE = record(
    **HEAP_NODE,  # An idle machine is in its tier's heap.
    cluster=_INT,
    tier=_INT,
    number=_INT,  # Machines are numbered within their cluster.
    speed=_FLOAT,
    grade=_INT,  # A machine has the grade of its running task.
    free=_FLOAT,  # The running task should end at this time.
    overdue=_FLOAT,  # After this time, the task's estimate is no longer trusted.
    booked=_FLOAT,  # The tasks that the current claim leaves to this machine would end then.
)
_TIER = record(
    first_machine=_INT,
    end_faster=_INT,  # The cluster's machines before this row are strictly faster.
    idle=_INT,  # This is the top of the heap of idle machines.
)
_CLUSTER = record(
    first_tier=_INT,
    end_tier=_INT,
    queues=(_INT, GRADES),  # Each grade has a heap of ready places.
    caps=(_INT, GRADES),  # At most `caps[g]` machines may run tasks of grade g or above.
    busy=(_INT, GRADES),  # `busy[g]` machines are running tasks of grade g or above.
    grades=_INT,  # The current order uses this many grades.
    waiting=_INT,  # This many places have pending tasks, whether ready or not.
    lookahead=_INT,
    comparisons=_INT,  # This counts the work that claims have spent on other machines and hosts.
    retry_at=_FLOAT,  # After this time, a machine that took nothing should claim again.
)


class DispatchState(NamedTuple):
    """All the tables. Within each cluster, tiers and machines are stored fastest first."""

    tasks: Table
    subjobs: Table
    places: Table
    machines: Table
    tiers: Table
    clusters: Table
    starts: Ints  # Each row has the machine, place and task of a start in the latest round.


def new_state(
    first_machine: Ints,
    speed: Floats,
    subjob_cluster: Ints,
    first_task: Ints,
    demands: Demands | None = None,
) -> DispatchState:
    """Build the tables from an `Instance`'s arrays, with no idle machine and no ready subjob."""
    sizes = np.diff(first_machine)
    owner = np.arange(len(sizes)).repeat(sizes)
    host = owner if demands is None else demands.host
    fastest = np.lexsort((-speed, owner) if demands is None else (host, -speed, owner))
    opens_speed = _changes(owner) | _changes(speed[fastest])
    opens_tier = opens_speed if demands is None else opens_speed | _changes(host[fastest])

    machines = np.zeros(len(speed), _MACHINE)
    machines["cluster"] = owner
    machines["tier"] = opens_tier.cumsum() - 1
    machines["number"] = fastest - first_machine[owner]
    machines["speed"] = speed[fastest]
    machines["overdue"] = np.inf

    tiers = np.zeros(opens_tier.sum(), _TIER)
    tiers["first_machine"] = first = opens_tier.nonzero()[0]
    tiers["end_faster"] = np.maximum.accumulate(first * opens_speed[first])
    tiers["idle"] = NONE

    clusters = np.zeros(len(sizes), _CLUSTER)
    clusters["first_tier"] = machines["tier"][first_machine[:-1]]
    clusters["end_tier"] = machines["tier"][first_machine[1:] - 1] + 1
    clusters["queues"] = NONE
    clusters["grades"] = 1
    clusters["lookahead"] = LOOKAHEAD

    subjobs = np.zeros(len(subjob_cluster), _SUBJOB)
    subjobs["first_task"] = first_task[:-1]

    site = subjob_cluster if demands is None else demands.site
    places = np.zeros(len(site), _PLACE)
    places["subjob"] = np.arange(len(site)) if demands is None else demands.place_subjob
    places["cluster"] = site

    tasks = np.empty(first_task[-1], _TASK)
    tasks["following"] = np.arange(1, len(tasks) + 1)
    tasks["following"][first_task[1:] - 1] = NONE

    starts = np.empty((len(speed), 3), np.int64)
    return DispatchState(tasks, subjobs, places, machines, tiers, clusters, starts)


def _changes(values: Floats | Ints) -> NDArray[np.bool_]:
    """Return whether each value differs from the one before it."""
    changes = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    return changes
