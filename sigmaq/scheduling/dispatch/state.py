"""What the dispatch rule reads and writes: tables of records, linked by row number."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sigmaq.scheduling.instance import Floats, Ints

GRADES = 8
LOOKAHEAD = 256
# In place of a row. numba would compile a function again for a plain constant passed to it.
NONE = cast(int, np.int64(-1))

Table = NDArray[Any]


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, list(fields.items())), align=True)


_INT, _FLOAT = np.int64, np.float64
_HEAP_NODE = {"key": _FLOAT, "left": _INT, "right": _INT}

_TASK = _record(
    work=_FLOAT,  # its estimate, before its subjob's scale
    following=_INT,  # its subjob's next pending task
)
_SUBJOB = _record(
    **_HEAP_NODE,  # of its lane, once it is ready
    cluster=_INT,
    first_task=_INT,
    scale=_FLOAT,
    rank=_FLOAT,
    grade=_INT,
    ready=np.bool_,
)
_MACHINE = _record(
    **_HEAP_NODE,  # of its tier's idle machines
    cluster=_INT,
    tier=_INT,
    number=_INT,  # within its cluster
    speed=_FLOAT,
    grade=_INT,  # of its task
    free=_FLOAT,  # when its task should end
    overdue=_FLOAT,
    promised=_FLOAT,  # when it would be free of the tasks left to it in this claim
)
_TIER = _record(first_machine=_INT, idle=_INT)
_CLUSTER = _record(
    first_tier=_INT,
    end_tier=_INT,
    lanes=(_INT, GRADES),  # by grade: the heap of ready subjobs
    caps=(_INT, GRADES),  # by grade: the most machines that may run that grade and above
    busy=(_INT, GRADES),  # by grade: how many do
    grades=_INT,  # how many of them the order uses
    waiting=_INT,  # subjobs with pending tasks, ready or not
    lookahead=_INT,
    comparisons=_INT,  # with faster machines, so far
    retry_at=_FLOAT,  # after this, a machine that took nothing should ask again
)


class Dispatch(NamedTuple):
    """A tier is a cluster's machines of one speed. Tiers and machines lie fastest first."""

    tasks: Table
    subjobs: Table
    machines: Table
    tiers: Table
    clusters: Table
    starts: Ints  # the machine, subjob and task of each start in the latest `serve`


class Waits(NamedTuple):
    """What jobs still wait for, while pipelines are played out."""

    first_edge: Ints  # by job
    child: Ints  # by edge
    parents: Ints  # by job: how many have an end that is not known yet
    tasks: Ints  # by job: how many have not started
    opens: Floats  # by job: the latest end of a parent so far
    stack: Ints  # jobs whose end is known, and whose children have yet to hear of it
    awake: Ints  # the clusters at which something has just happened
    is_awake: NDArray[np.bool_]  # by cluster


def new_dispatch(
    first_machine: Ints, speed: Floats, subjob_cluster: Ints, first_task: Ints
) -> Dispatch:
    """Laid out like an `Instance`. No machine is idle yet, and no subjob waits."""
    sizes = np.diff(first_machine)
    owner = np.arange(len(sizes)).repeat(sizes)
    fastest = np.lexsort((-speed, owner))
    opens_tier = np.ones(len(speed), bool)
    opens_tier[1:] = (np.diff(owner) != 0) | (np.diff(speed[fastest]) != 0)

    machines = np.zeros(len(speed), _MACHINE)
    machines["cluster"] = owner
    machines["tier"] = opens_tier.cumsum() - 1
    machines["number"] = fastest - first_machine[owner]
    machines["speed"] = speed[fastest]
    machines["overdue"] = np.inf

    tiers = np.zeros(opens_tier.sum(), _TIER)
    tiers["first_machine"] = opens_tier.nonzero()[0]
    tiers["idle"] = NONE

    clusters = np.zeros(len(sizes), _CLUSTER)
    clusters["first_tier"] = machines["tier"][first_machine[:-1]]
    clusters["end_tier"] = machines["tier"][first_machine[1:] - 1] + 1
    clusters["lanes"] = NONE
    clusters["grades"] = 1
    clusters["lookahead"] = LOOKAHEAD

    subjobs = np.zeros(len(subjob_cluster), _SUBJOB)
    subjobs["cluster"] = subjob_cluster
    subjobs["first_task"] = first_task[:-1]

    tasks = np.empty(first_task[-1], _TASK)
    tasks["following"] = np.arange(1, len(tasks) + 1)
    tasks["following"][first_task[1:] - 1] = NONE

    starts = np.empty((sizes.max(initial=0), 3), np.int64)
    return Dispatch(tasks, subjobs, machines, tiers, clusters, starts)
