"""The extra tables that the dispatch rule needs when tasks are movable or wide.

The package's docstring defines the terms. A *walk* is one claim's pass along a cluster's order.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.dispatch.state import HEAP_NODE, DispatchState, Table, record
from sigmaq.dispatch.trees import MEASURES, new_nodes
from sigmaq.kernels.arrays import NONE, Floats, Ints

PROMISES = 4  # At most this many blocked subjobs at a cluster are promised hosts.

_INT, _FLOAT = np.int64, np.float64
_AMOUNTS = record(cpus=_FLOAT, memory=_FLOAT, gpus=_FLOAT)

_SUBJOB = record(
    shape=_AMOUNTS,
    wide=np.bool_,
    first_place=_INT,
    end_place=_INT,
    last_task=_INT,  # This is the subjob's last pending task, which is its shortest.
    queued=_INT,
)
_MACHINE = record(
    shape=_AMOUNTS,  # A running task's shape is stored with its first machine.
    host=_INT,
    next_machine=_INT,  # The machines of a wide task form a linked list.
)
_TIER = record(
    host=_INT,
    idle=_INT,  # This many of the tier's machines are idle.
    slower=_INT,  # This is the next tier of the same host.
    precedence=_FLOAT,  # A faster tier has a lower value, and claims first.
)
_HOST = record(
    **HEAP_NODE,  # Hosts that could be promised to a subjob form a heap.
    capacity=_AMOUNTS,
    available=_AMOUNTS,
    ends_at=_FLOAT,  # The host's lifetime ends at this time.
    running=_INT,  # This tree has the first machine of each running task, by expected end.
    full_in_version=_INT,  # While the site has this version, no ready subjob fits the host.
    promised_to=_INT,  # This is an index into the site's `blocked`, or PROMISES for none.
    opens=_FLOAT,  # The host should have room for the promised subjob at this time.
    late=np.bool_,  # A task that must end to make that room is overdue.
    spare=_AMOUNTS,  # The promised task would leave this much of the host unused.
)
_SITE = record(
    **HEAP_NODE,  # Sites that wait for a turn to claim form a heap.
    first_host=_INT,
    end_host=_INT,
    ready=_INT,  # This is the root of the tree of ready places, by rank.
    version=_INT,  # This rises whenever a walk could find a subjob that it could not before.
    idle=_INT,  # This many machines are idle.
    any_wide=np.bool_,  # Some subjob at this site is wide.
    promises=_INT,  # At most this many subjobs get promises.
    blocked=(_INT, PROMISES),  # These subjobs did not fit in the latest walks.
    passed=_INT,  # The current walk has passed this many blocked subjobs.
    computed=_INT,  # Promises are up to date for this many blocked subjobs, as of `computed_at`.
    computed_at=_FLOAT,
    found_room=np.bool_,  # The current walk has met a subjob that fits.
    claiming=_INT,  # This tier claims next. It is NONE between rounds.
    idled_by_promise=np.bool_,  # A promise has kept a machine idle in this round.
    claim_again=np.bool_,  # A task has started since then, so another round is needed.
)


class ShapeTables(NamedTuple):
    """Each table has the same rows as its counterpart in `DispatchState`."""

    subjobs: Table
    place_nodes: Table  # Each place has a node in its site's `ready` tree.
    machines: Table
    machine_nodes: Table  # Each machine has a node in its host's `running` tree.
    tiers: Table
    hosts: Table
    sites: Table  # Each cluster has a row.
    bounds: Floats  # The current walk skips places whose measures are outside these bounds.
    unbounded: Floats


def new_shape_tables(
    state: DispatchState, demands: Demands, first_machine: Ints, first_task: Ints
) -> ShapeTables:
    """Build the tables, with no idle machine and no limit on any host's lifetime."""
    subjobs = np.zeros(len(state.subjobs), _SUBJOB)
    subjobs["shape"]["cpus"] = demands.cpus
    subjobs["shape"]["memory"] = demands.memory
    subjobs["shape"]["gpus"] = demands.gpus
    subjobs["wide"] = wide = demands.wide
    subjobs["first_place"] = demands.first_site[:-1]
    subjobs["end_place"] = demands.first_site[1:]
    subjobs["last_task"] = first_task[1:] - 1
    subjobs["queued"] = np.diff(first_task)

    machines = np.zeros(len(state.machines), _MACHINE)
    machines["shape"]["cpus"] = 1
    machines["host"] = demands.host[
        first_machine[state.machines["cluster"]] + state.machines["number"]
    ]
    machines["next_machine"] = NONE

    tiers = np.zeros(len(state.tiers), _TIER)
    tiers["host"] = host = machines["host"][state.tiers["first_machine"]]
    tiers["slower"] = NONE
    by_host = host.argsort(kind="stable")
    same = host[by_host[1:]] == host[by_host[:-1]]
    tiers["slower"][by_host[:-1][same]] = by_host[1:][same]
    slowness = -state.machines["speed"][state.tiers["first_machine"]]
    tiers["precedence"] = np.sort(slowness).searchsorted(slowness) * (len(state.machines) + 1)

    hosts = np.zeros(len(demands.host_gpus), _HOST)
    hosts["capacity"]["cpus"] = np.bincount(demands.host, minlength=len(hosts))
    hosts["capacity"]["memory"] = hosts["available"]["memory"] = demands.host_memory
    hosts["capacity"]["gpus"] = hosts["available"]["gpus"] = demands.host_gpus
    hosts["ends_at"] = np.inf
    hosts["running"] = hosts["full_in_version"] = NONE

    sites = np.zeros(len(state.clusters), _SITE)
    sites["first_host"] = np.minimum.reduceat(demands.host, first_machine[:-1])
    sites["end_host"] = np.maximum.reduceat(demands.host, first_machine[:-1]) + 1
    sites["ready"] = sites["claiming"] = NONE
    sites["any_wide"][demands.site[wide[state.places["subjob"]]]] = True
    sites["promises"] = PROMISES

    return ShapeTables(
        subjobs=subjobs,
        place_nodes=new_nodes(len(state.places)),
        machines=machines,
        machine_nodes=new_nodes(len(state.machines) if wide.any() else 0),
        tiers=tiers,
        hosts=hosts,
        sites=sites,
        bounds=np.empty((2, MEASURES)),
        unbounded=np.full((2, MEASURES), np.inf),
    )
