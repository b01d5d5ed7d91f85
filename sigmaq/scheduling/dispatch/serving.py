"""The order in which idle machines claim."""

import math

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch import heaps, rule
from sigmaq.scheduling.dispatch.fit import Fit
from sigmaq.scheduling.dispatch.state import NONE, ZERO, Dispatch
from sigmaq.scheduling.instance import Ints


@inlined_kernel
def serve(state: Dispatch, number: int, now: float, count: int) -> int:
    """Let a cluster's idle machines claim. Returns `count`, the filled rows of `starts`."""
    cluster = state.clusters[number]
    retry_at = math.inf
    for tier in range(cluster.first_tier, cluster.end_tier):
        while state.tiers[tier].idle != NONE and cluster.waiting:
            machine = state.tiers[tier].idle
            place, task = rule.claim(state, None, tier, now)
            if task == NONE:  # nor would the others of its tier take any
                retry_at = min(retry_at, cluster.retry_at)
                break
            count = _note(state.starts, count, machine, place, task)
    cluster.retry_at = retry_at
    return count


@kernel
def serve_together(state: Dispatch, fit: Fit, numbers: Ints, now: float) -> int:
    """`serve` for several clusters, whose machines may be after the same tasks."""
    sites, waiting, count = fit.sites, NONE, ZERO
    for number in numbers:
        waiting = _begin(state, fit, waiting, number)
    while waiting != NONE:
        number, waiting = waiting, heaps.pop(sites, waiting)
        site, cluster = sites[number], state.clusters[number]
        machine, retry_at = state.tiers[site.claiming].idle, cluster.retry_at
        place, task = rule.claim(state, fit, site.claiming, now)
        if task == NONE:
            retry_at = min(retry_at, cluster.retry_at)
            if not site.found_room:
                fit.hosts[fit.banks[site.claiming].host].stuck = site.version
            site.claiming += 1
        else:
            count = _note(state.starts, count, machine, place, task)
            site.again = site.held
            need = fit.needs[state.places[place].subjob]
            for row in range(need.first_place, need.end_place if need.wide else 0):
                other = state.places[row].cluster  # where it has one promise fewer
                sites[other].again = sites[other].held
                if sites[other].held and sites[other].claiming == NONE:
                    waiting = _begin(state, fit, waiting, other)
        cluster.retry_at = retry_at
        waiting = _go_on(state, fit, waiting, number)
    return count


@kernel
def _begin(state: Dispatch, fit: Fit, waiting: int, number: int) -> int:
    fit.sites[number].claiming = state.clusters[number].end_tier
    fit.sites[number].again = True
    return _go_on(state, fit, waiting, number)


@kernel
def _go_on(state: Dispatch, fit: Fit, waiting: int, number: int) -> int:
    """Add the site to the heap of those that wait for a turn, if a tier there has yet to claim."""
    site, cluster = fit.sites[number], state.clusters[number]
    while site.claiming < cluster.end_tier or site.again:
        if site.claiming == cluster.end_tier:
            site.claiming = cluster.first_tier
            site.again = site.held = False
            cluster.retry_at = math.inf
        if not site.idle or site.ready == NONE:
            break
        bank = fit.banks[site.claiming]
        if bank.idle and fit.hosts[bank.host].stuck != site.version:
            return heaps.push(fit.sites, waiting, number, bank.precedence - site.idle)
        site.claiming += 1
    site.claiming = NONE
    return waiting


@kernel
def _note(starts: Ints, count: int, machine: int, place: int, task: int) -> int:
    starts[count, 0] = machine
    starts[count, 1] = place
    starts[count, 2] = task
    return count + 1
