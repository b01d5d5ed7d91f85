"""The order in which idle machines claim tasks: the fastest first."""

import math

from sigmaq.dispatch import heaps, rule
from sigmaq.dispatch.shape_tables import ShapeTables
from sigmaq.dispatch.state import DispatchState
from sigmaq.kernels.arrays import NONE, ZERO, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel


@inlined_kernel
def claim_in_cluster(state: DispatchState, number: int, now: float, count: int) -> int:
    """Let a cluster's idle machines claim. Add the starts to `count`, and return it."""
    cluster = state.clusters[number]
    retry_at = math.inf
    for tier in range(cluster.first_tier, cluster.end_tier):
        while state.tiers[tier].idle != NONE and cluster.waiting:
            machine = state.tiers[tier].idle
            place, task = rule.claim(state, None, tier, now)
            if task == NONE:  # The tier's other machines would take nothing either.
                retry_at = min(retry_at, cluster.retry_at)
                break
            count = _record_start(state.starts, count, machine, place, task)
    cluster.retry_at = retry_at
    return count


@kernel
def claim_together(state: DispatchState, shapes: ShapeTables, numbers: Ints, now: float) -> int:
    """Let the idle machines of several clusters claim, and return the number of starts."""
    sites, waiting, count = shapes.sites, NONE, ZERO
    for number in numbers:
        waiting = _begin_round(state, shapes, waiting, number)
    while waiting != NONE:
        number, waiting = waiting, heaps.pop(sites, waiting)
        site, cluster = sites[number], state.clusters[number]
        machine, retry_at = state.tiers[site.claiming].idle, cluster.retry_at
        place, task = rule.claim(state, shapes, site.claiming, now)
        if task == NONE:
            retry_at = min(retry_at, cluster.retry_at)
            if not site.found_room:
                shapes.hosts[shapes.tiers[site.claiming].host].full_in_version = site.version
            site.claiming += 1
        else:
            count = _record_start(state.starts, count, machine, place, task)
            site.claim_again = site.idled_by_promise
            demand = shapes.subjobs[state.places[place].subjob]
            for row in range(demand.first_place, demand.end_place if demand.wide else 0):
                # The subjob now has one promise fewer at this site.
                other = state.places[row].cluster
                sites[other].claim_again = sites[other].idled_by_promise
                if sites[other].idled_by_promise and sites[other].claiming == NONE:
                    waiting = _begin_round(state, shapes, waiting, other)
        cluster.retry_at = retry_at
        waiting = _queue_next_tier(state, shapes, waiting, number)
    return count


@kernel
def _begin_round(state: DispatchState, shapes: ShapeTables, waiting: int, number: int) -> int:
    shapes.sites[number].claiming = state.clusters[number].end_tier
    shapes.sites[number].claim_again = True
    return _queue_next_tier(state, shapes, waiting, number)


@kernel
def _queue_next_tier(state: DispatchState, shapes: ShapeTables, waiting: int, number: int) -> int:
    """Add the site to the heap `waiting`, if one of its tiers has yet to claim."""
    site, cluster = shapes.sites[number], state.clusters[number]
    while site.claiming < cluster.end_tier or site.claim_again:
        if site.claiming == cluster.end_tier:
            site.claiming = cluster.first_tier
            site.claim_again = site.idled_by_promise = False
            cluster.retry_at = math.inf
        if not site.idle or site.ready == NONE:
            break
        tier = shapes.tiers[site.claiming]
        if tier.idle and shapes.hosts[tier.host].full_in_version != site.version:
            return heaps.push(shapes.sites, waiting, number, tier.precedence - site.idle)
        site.claiming += 1
    site.claiming = NONE
    return waiting


@kernel
def _record_start(starts: Ints, count: int, machine: int, place: int, task: int) -> int:
    starts[count, 0] = machine
    starts[count, 1] = place
    starts[count, 2] = task
    return count + 1
