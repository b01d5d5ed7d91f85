"""The further tables that the rule needs where tasks are movable or wide."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.dispatch.state import HEAP_NODE, NONE, Dispatch, Table, record
from sigmaq.scheduling.dispatch.trees import MEASURES, new_nodes
from sigmaq.scheduling.instance import Floats, Ints

PROMISES = 4

_INT, _FLOAT = np.int64, np.float64
_AMOUNTS = record(cpus=_FLOAT, memory=_FLOAT, gpus=_FLOAT)

_NEED = record(
    shape=_AMOUNTS,
    wide=np.bool_,
    first_place=_INT,
    end_place=_INT,
    last_task=_INT,  # of those that are pending
    queued=_INT,
)
_HOLD = record(
    shape=_AMOUNTS,  # of the task whose first machine this is
    host=_INT,
    fellow=_INT,  # its task's next machine
)
_BANK = record(
    host=_INT,
    idle=_INT,  # how many of its machines are
    slower=_INT,  # its host's next tier
    precedence=_FLOAT,  # lower for a faster tier, through all clusters
)
_HOST = record(
    **HEAP_NODE,  # of the hosts that a subjob might be promised
    capacity=_AMOUNTS,
    room=_AMOUNTS,  # what is free
    ends_at=_FLOAT,  # its lifetime
    running=_INT,  # the tree of its tasks' first machines, by when they should end
    stuck=_INT,  # its site's version, if nothing there fitted in the room that it still has
    turn=_INT,  # which blocked subjob it is promised to; PROMISES for none
    opens=_FLOAT,  # when it should have room for that subjob
    late=np.bool_,
    spare=_AMOUNTS,
)
_SITE = record(
    **HEAP_NODE,  # of the sites whose machines are claiming
    first_host=_INT,
    end_host=_INT,
    ready=_INT,  # the tree of ready places, by rank
    version=_INT,  # rises whenever a walk could meet a subjob that it could not before
    idle=_INT,  # machines
    any_wide=np.bool_,  # whether any subjob here is
    promises=_INT,  # the most subjobs that get any
    blocked=(_INT, PROMISES),  # the subjobs, in the latest walks
    passed=_INT,  # how many of those the present walk has met
    kept=_INT,  # for how many of them the hosts' promises are worked out
    kept_at=_FLOAT,
    found_room=np.bool_,  # the present walk has met a subjob that fits
    claiming=_INT,  # the tier whose turn it is, or NONE
    held=np.bool_,  # a promise has kept a machine idle since its tiers' turns began
    again=np.bool_,  # and a task has started since
)


class Fit(NamedTuple):
    """Beside a `Dispatch`, whose rows these share."""

    needs: Table  # by subjob
    ranked: Table  # by place: its tree node
    holds: Table  # by machine
    ending: Table  # by machine: its tree node
    banks: Table  # by tier
    hosts: Table
    sites: Table  # by cluster
    bounds: Floats  # on the places that the present walk still has to look at
    unbounded: Floats


def new_fit(state: Dispatch, demands: Demands, first_machine: Ints, first_task: Ints) -> Fit:
    """No machine is idle yet, and hosts live for ever."""
    machines, tiers = state.machines, state.tiers

    needs = np.zeros(len(state.subjobs), _NEED)
    needs["shape"]["cpus"] = demands.cpus
    needs["shape"]["memory"] = demands.memory
    needs["shape"]["gpus"] = demands.gpus
    needs["wide"] = wide = demands.wide
    needs["first_place"] = demands.first_site[:-1]
    needs["end_place"] = demands.first_site[1:]
    needs["last_task"] = first_task[1:] - 1
    needs["queued"] = np.diff(first_task)

    holds = np.zeros(len(machines), _HOLD)
    holds["shape"]["cpus"] = 1
    holds["host"] = demands.host[first_machine[machines["cluster"]] + machines["number"]]
    holds["fellow"] = NONE

    banks = np.zeros(len(tiers), _BANK)
    banks["host"] = host = holds["host"][tiers["first_machine"]]
    banks["slower"] = NONE
    by_host = host.argsort(kind="stable")
    same = host[by_host[1:]] == host[by_host[:-1]]
    banks["slower"][by_host[:-1][same]] = by_host[1:][same]
    slowness = -machines["speed"][tiers["first_machine"]]
    banks["precedence"] = np.sort(slowness).searchsorted(slowness) * (len(machines) + 1)

    hosts = np.zeros(len(demands.host_gpus), _HOST)
    hosts["capacity"]["cpus"] = np.bincount(demands.host, minlength=len(hosts))
    hosts["capacity"]["memory"] = hosts["room"]["memory"] = demands.host_memory
    hosts["capacity"]["gpus"] = hosts["room"]["gpus"] = demands.host_gpus
    hosts["ends_at"] = np.inf
    hosts["running"] = hosts["stuck"] = NONE

    sites = np.zeros(len(state.clusters), _SITE)
    sites["first_host"] = np.minimum.reduceat(demands.host, first_machine[:-1])
    sites["end_host"] = np.maximum.reduceat(demands.host, first_machine[:-1]) + 1
    sites["ready"] = sites["claiming"] = NONE
    sites["any_wide"][demands.site[wide[state.places["subjob"]]]] = True
    sites["promises"] = PROMISES

    return Fit(
        needs=needs,
        ranked=new_nodes(len(state.places)),
        holds=holds,
        ending=new_nodes(len(machines) if wide.any() else 0),
        banks=banks,
        hosts=hosts,
        sites=sites,
        bounds=np.empty((2, MEASURES)),
        unbounded=np.full((2, MEASURES), np.inf),
    )
