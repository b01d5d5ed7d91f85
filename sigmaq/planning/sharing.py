"""Planning for several users at once: an order for each, and how their tasks will interleave.

Live, a free machine goes to the user who holds the least of their share. Here that is estimated
as fair queueing does, by the work that a user has ahead of each task, over their share.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.kernels.arrays import Floats, Ints, spans
from sigmaq.planning.parts import part, select_demands
from sigmaq.scheduling.problem.instance import by_cluster, work_of

# One forecast makes about this many cuts at most, so the pieces of a longer backlog hold several
# tasks.
_MOST_CUTS = 20_000
_TINY = 1e-12
_ROUNDING = 1e-6  # of a wave


def merged_orders(snapshot: Snapshot, order: Callable[[Snapshot], Ints]) -> Ints:
    """Merge the users' own orders into one sequence.

    Each user's jobs are ordered alone, so no other user's weights or waits can change that order.
    """
    assert snapshot.sharing
    instance, (users, share) = snapshot.instance, snapshot.sharing
    job_user = users[snapshot.job_rows]
    user, own_orders = job_user[instance.job], []
    for number in np.unique(user).tolist():
        subjobs = (user == number).nonzero()[0]
        if instance.job[subjobs[0]] != instance.job[subjobs[-1]]:
            own = part(snapshot, job_user == number)
            jobs = own.jobs._replace(weight=own.jobs.weight * (users == number))
            subjobs = subjobs[order(replace(own, jobs=jobs, sharing=None))]
        own_orders.append(subjobs)
    sequence = by_cluster(instance, np.concatenate(own_orders))
    work = work_of(instance)[sequence]
    cluster, user = instance.cluster[sequence], user[sequence]
    turn = _ahead(work, _run_starts(cluster, user)) / share[user]
    merged: Ints = sequence[np.lexsort((turn, cluster))]
    return merged


def interleaved(snapshot: Snapshot, places: Ints) -> tuple[Snapshot, Ints]:
    """The same tasks with subjobs cut into pieces, and the pieces' places in the order served."""
    assert snapshot.sharing
    pending, shaped, (users, share) = snapshot.pending, snapshot.shaped, snapshot.sharing
    cut, first_piece = _cut(snapshot)
    subjob = shaped.place_subjob[places] if shaped else places
    site = shaped.demands.site[places] if shaped else pending.cluster[places]
    user = users[snapshot.job_rows[pending.job[subjob]]]

    by_site_and_user = np.lexsort((user, site))
    places, subjob, site, user = (
        column[by_site_and_user] for column in (places, subjob, site, user)
    )
    opens, machines = _run_starts(site, user), np.diff(pending.first_machine)
    allotted = machines[site] * share[user] / np.bincount(site[opens], share[user[opens]])[site]
    # Movable tasks are run at each site in proportion to the user's machines there.
    portion = allotted / np.bincount(subjob, allotted)[subjob]

    piece = spans(first_piece, subjob)
    place = np.arange(len(places)).repeat(np.diff(first_piece)[subjob])
    subjob, site, user = subjob[place], site[place], user[place]
    first_task = cut.pending.first_task
    work = np.add.reduceat(pending.duration, first_task[:-1])[piece] * portion[place]
    rows = piece
    if shaped and cut.shaped:
        work *= shaped.demands.cpus[subjob]
        nth_site = places[place] - shaped.demands.first_site[subjob]
        rows = cut.shaped.demands.first_site[piece] + nth_site

    # A user takes all of their machines at once, so long tasks come in waves.
    wave = np.maximum(allotted[place], 1.0) * pending.duration[first_task[piece]] + _TINY
    opens = _run_starts(site, user)
    waves = np.floor(_ahead(work, opens) / wave + _ROUNDING)
    turn = _rising(waves * wave, opens) / share[user]
    rank = _ahead(np.ones(len(work)), opens) / share[user]
    return cut, rows[np.lexsort((rank, turn, site))]


def _cut(snapshot: Snapshot) -> tuple[Snapshot, Ints]:
    """Cut the subjobs into pieces, and return the new snapshot and each subjob's first piece.

    The tasks keep their numbers.
    """
    pending, shaped = snapshot.pending, snapshot.shaped
    size = -(-len(pending.duration) // _MOST_CUTS)
    pieces = -(-np.diff(pending.first_task) // size)
    first_piece = np.append(0, pieces.cumsum())
    whole = np.arange(len(pieces)).repeat(pieces)
    first_task = pending.first_task[whole] + size * (np.arange(len(whole)) - first_piece[whole])
    instance = pending._replace(
        first_subjob=first_piece[pending.first_subjob],
        job=pending.job[whole],
        cluster=pending.cluster[whole],
        release=pending.release[whole],
        first_task=np.append(first_task, len(pending.duration)),
    )
    if shaped:
        shaped = replace(shaped, instance=instance, demands=select_demands(shaped.demands, whole))
    return replace(snapshot, pending=instance, shaped=shaped), first_piece


def _run_starts(cluster: Ints, user: Ints) -> NDArray[np.bool_]:
    """Mark the first entry of each run of entries that have the same cluster and user."""
    return np.append(True, (np.diff(cluster) != 0) | (np.diff(user) != 0))


def _ahead(amounts: Floats, opens: NDArray[np.bool_]) -> Floats:
    """Return, for each entry, the sum of the amounts before it in its run."""
    # Each run is summed separately, or one huge amount would cause rounding errors in later runs.
    runs = np.split(amounts, opens.nonzero()[0][1:])
    return np.concatenate([np.append(0.0, run[:-1].cumsum()) for run in runs])


def _rising(values: Floats, opens: NDArray[np.bool_]) -> Floats:
    """Return the running maximum of `values` within each run."""
    runs = np.split(values, opens.nonzero()[0][1:])
    return np.concatenate([np.maximum.accumulate(run) for run in runs])
