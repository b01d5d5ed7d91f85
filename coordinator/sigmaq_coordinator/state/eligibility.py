"""Which workers may take which tasks.

The candidates are the workers at a task's sites that are large enough for it. Three filters then
drop those that do not allow the task, those that could not start a task with the same need, and
those that are resting. A filter that would leave no worker is skipped, so that the task fails with
a cause and does not wait for ever.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from sigmaq.model.shapes import PLAIN, Capacity, Shape
from sigmaq.model.subjob import Sites
from sigmaq_coordinator.state.health import Health
from sigmaq_coordinator.state.work import Subjob
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.coordinator_link import Exclusions
from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS
from sigmaq_workers.protocol.needs import Need, Permissions

# How long tasks that no present worker can start wait for one that has left to come back.
ABSENCE_SECONDS = 60.0
_CACHED_NEEDS = 4096


class _Offer(NamedTuple):
    """What a worker can be given."""

    cluster: str
    permissions: Permissions
    capacity: Capacity

    @classmethod
    def of(cls, worker: WorkerRecord) -> "_Offer":
        return cls(worker.cluster, Permissions.from_flags(worker.allows), worker.capacity)

    def covers(self, sites: Sites, shape: Shape) -> bool:
        return (sites is None or self.cluster in sites) and self.capacity.holds(shape)


class _Absence(NamedTuple):
    """A worker that has left, and that tasks may wait for until `until`."""

    worker: WorkerRecord
    offer: _Offer
    until: float

    def ends_with(self, new: WorkerRecord) -> bool:
        """Return whether `new` is this worker, restarted. A host's workers share their name."""
        old = self.worker
        same_size = list(old.machines.values()) == list(new.machines.values())
        same_place = (old.cluster, old.name) == (new.cluster, new.name)
        return same_size and same_place and old.allows == new.allows


class Eligibility:
    def __init__(self) -> None:
        self.health = Health()
        # While there are movable subjobs, one cluster's workers affect the exclusions at others.
        self.movable: set[int] = set()
        self._offers: dict[str, _Offer] = {}  # Only workers whose protocol is served have an offer.
        # This has the cluster of each worker that needs an upgrade.
        self._outdated: dict[str, str] = {}
        self._takers_of: dict[tuple[Sites, Shape, Need | None], frozenset[str]] = {}
        self._unable: dict[int, dict[int, set[str]]] = {}  # workers, by subjob and need
        self._absences: list[_Absence] = []  # oldest first

    def add(self, worker: WorkerRecord) -> None:
        if worker.protocol in SERVED_PROTOCOLS:
            self._offers[worker.id] = _Offer.of(worker)
        else:
            self._outdated[worker.id] = worker.cluster
        if over := next((each for each in self._absences if each.ends_with(worker)), None):
            self._absences.remove(over)
        self._takers_of.clear()

    def remove(self, worker: WorkerRecord, now: float) -> None:
        self._offers.pop(worker.id, None)
        self._outdated.pop(worker.id, None)
        self._takers_of.clear()
        self.health.forget(worker.id)
        self._absences.append(_Absence(worker, _Offer.of(worker), until=now + ABSENCE_SECONDS))

    def forget(self, subjob: Subjob) -> None:
        self._unable.pop(subjob.record.id, None)
        self.movable.discard(subjob.record.id)

    def could_start(self, worker: str, subjob: Subjob, position: int) -> bool:
        """Note that the worker started the task. Return whether that lifts an exclusion."""
        id = subjob.record.id
        if id not in self._unable:
            return False
        unable = self._unable[id].get(subjob.needs.number(position), set())
        lifted = worker in unable
        unable.discard(worker)
        return lifted

    def could_not_start(self, worker: str, subjob: Subjob, position: int) -> bool:
        """Note that the worker could not start the task. Return whether another still may."""
        id, need = subjob.record.id, subjob.needs.number(position)
        self._unable.setdefault(id, {}).setdefault(need, set()).add(worker)
        return bool(self._able(subjob, need)) or self._awaits_a_return(subjob, need)

    @property
    def next_change(self) -> float:
        rests = (rest.until for rest in self.health.resting.values())
        return min([*rests, *(each.until for each in self._absences)], default=math.inf)

    def advance(self, now: float) -> None:
        self.health.end_rests(now)
        self._absences = [each for each in self._absences if each.until > now]

    def holders(self, sites: Sites, shape: Shape) -> frozenset[str]:
        """Return the workers at these sites that are large enough for the shape."""
        return self._allowed(sites, shape, None)

    def workers_in_use(self, cluster: str) -> frozenset[str]:
        """Return the cluster's workers that are not resting, or all of them if all are resting."""
        present = self._at(cluster)
        return present.difference(self.health.resting) or present

    def viewpoints(self, cluster: str) -> list[str | None]:
        """Return one worker of each group that may take the same tasks, or [None] if uniform."""
        if self._is_uniform(cluster):
            return [None]
        unable = defaultdict(list)
        for id, by_need in self._unable.items():
            for need, workers in by_need.items():
                for worker in workers:
                    unable[worker].append((id, need))
        alike = {}
        for worker in self._at(cluster):
            _, permissions, (machines, *rest) = self._offers[worker]
            standing = worker in self.health.resting, *unable[worker]
            alike[permissions, len(machines), *rest, *standing] = worker
        return list(alike.values())

    def needs_open_to(self, worker: str, subjob: Subjob) -> list[int]:
        return [need for need in subjob.needs.all() if worker in self._takers(subjob, need)]

    def exclusions(self, cluster: str, subjobs: Iterable[Subjob]) -> dict[str, Exclusions]:
        """What each of the cluster's workers may not take of these subjobs."""
        exclusions: dict[str, Exclusions] = {
            id: True for id, at in self._outdated.items() if at == cluster
        }
        if self._is_uniform(cluster):
            return exclusions
        excluded = defaultdict[str, dict[int, Literal[True] | list[int]]](dict)
        count = 0
        for subjob in subjobs:
            count += 1
            needs, closed = subjob.needs.all(), defaultdict(list)
            for need in needs:
                for worker in self._at(cluster) - self._takers(subjob, need):
                    closed[worker].append(need)
            for worker, those in closed.items():
                excluded[worker][subjob.record.id] = len(those) == len(needs) or those
        for worker, own in excluded.items():
            exclusions[worker] = (
                len(own) == count and all(exclusion is True for exclusion in own.values())
            ) or own
        return exclusions

    def _at(self, cluster: str) -> frozenset[str]:
        return self.holders((cluster,), PLAIN)

    def _is_uniform(self, cluster: str) -> bool:
        """Return whether the workers differ only in size, which the claim script checks itself."""
        peers = self.holders(None, PLAIN) if self.movable else self._at(cluster)
        unable = (workers for by_need in self._unable.values() for workers in by_need.values())
        if not all(map(peers.isdisjoint, [self.health.resting, *unable])):
            return False
        absent = (a.offer for a in self._absences if self.movable or a.offer.cluster == cluster)
        offers = [*map(self._offers.__getitem__, peers), *absent]
        return not peers or len({offer.permissions for offer in offers}) == 1

    def _takers(self, subjob: Subjob, need: int) -> frozenset[str]:
        if able := self._able(subjob, need):
            return able.difference(self.health.resting) or able
        if self._awaits_a_return(subjob, need):
            return frozenset()
        sites, shape = subjob.record.sites, subjob.record.shape
        return self._allowed(sites, shape, subjob.needs[need]) or self.holders(sites, shape)

    def _able(self, subjob: Subjob, need: int) -> frozenset[str]:
        allowed = self._allowed(subjob.record.sites, subjob.record.shape, subjob.needs[need])
        return allowed.difference(self._found_unable(subjob, need))

    def _awaits_a_return(self, subjob: Subjob, need: int) -> bool:
        """Return whether a worker that left recently could take tasks with this need.

        A worker that failed to start them does not count, so that workers that come and go cannot
        put off a failure for ever.
        """
        unable, record = self._found_unable(subjob, need), subjob.record
        return any(
            worker.id not in unable
            and offer.covers(record.sites, record.shape)
            and not offer.permissions.refusal(subjob.needs[need])
            for worker, offer, _ in self._absences
        )

    def _found_unable(self, subjob: Subjob, need: int) -> Collection[str]:
        return self._unable.get(subjob.record.id, {}).get(need, ())

    def _allowed(self, sites: Sites, shape: Shape, need: Need | None) -> frozenset[str]:
        if (found := self._takers_of.get((sites, shape, need))) is None:
            if len(self._takers_of) >= _CACHED_NEEDS:
                self._takers_of.clear()
            kinds = {offer.permissions for offer in self._offers.values()}
            allowing = {each for each in kinds if need is None or not each.refusal(need)}
            found = self._takers_of[sites, shape, need] = frozenset(
                worker
                for worker, offer in self._offers.items()
                if offer.permissions in allowing and offer.covers(sites, shape)
            )
        return found
