"""What the dispatch rule reads and writes: tables of records, linked by row number."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.instance import Floats, Ints

GRADES = 8
LOOKAHEAD = 256
# numba would compile a function again for each plain constant that is passed to it.
ZERO, ONE = cast(int, np.int64(0)), cast(int, np.int64(1))
NONE = cast(int, np.int64(-1))  # in place of a row
TAKEN = cast(int, np.int64(-2))  # in place of the task that follows one which has started

Table = NDArray[Any]


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, list(fields.items())), align=True)


_INT, _FLOAT = np.int64, np.float64
HEAP_NODE = {"key": _FLOAT, "left": _INT, "right": _INT}

_TASK = record(
    work=_FLOAT,  # its estimate, before its subjob's scale
    following=_INT,  # its subjob's next pending task
)
_SUBJOB = record(
    first_task=_INT,  # of those that are pending
    scale=_FLOAT,
    ready=np.bool_,
)
_PLACE = record(
    **HEAP_NODE,  # of its lane, once it is ready
    subjob=_INT,
    cluster=_INT,
    rank=_FLOAT,
    grade=_INT,
)
_MACHINE = record(
    **HEAP_NODE,  # of its tier's idle machines
    cluster=_INT,
    tier=_INT,
    number=_INT,  # within its cluster
    speed=_FLOAT,
    grade=_INT,  # of its task
    free=_FLOAT,  # when its task should end
    overdue=_FLOAT,
    booked=_FLOAT,  # when it would be free of the tasks left to it in this claim
)
_TIER = record(
    first_machine=_INT,
    end_faster=_INT,  # its cluster's machines before this one are faster
    idle=_INT,
)
_CLUSTER = record(
    first_tier=_INT,
    end_tier=_INT,
    lanes=(_INT, GRADES),  # by grade: the heap of ready places
    caps=(_INT, GRADES),  # by grade: the most machines that may run that grade and above
    busy=(_INT, GRADES),  # by grade: how many do
    grades=_INT,  # how many of them the order uses
    waiting=_INT,  # places with pending tasks, ready or not
    lookahead=_INT,
    comparisons=_INT,  # with other machines and hosts, so far
    retry_at=_FLOAT,  # after this, a machine that took nothing should ask again
)


class Dispatch(NamedTuple):
    """A tier is a host's machines of one speed. Tiers and machines lie fastest first."""

    tasks: Table
    subjobs: Table
    places: Table
    machines: Table
    tiers: Table
    clusters: Table
    starts: Ints  # the machine, place and task of each start in the latest round of claims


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
    first_machine: Ints,
    speed: Floats,
    subjob_cluster: Ints,
    first_task: Ints,
    demands: Demands | None = None,
) -> Dispatch:
    """Laid out like an `Instance`. No machine is idle yet, and no subjob waits."""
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
    clusters["lanes"] = NONE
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
    return Dispatch(tasks, subjobs, places, machines, tiers, clusters, starts)


def _changes(values: Floats | Ints) -> NDArray[np.bool_]:
    """Whether each value differs from the one before."""
    changes = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    return changes
