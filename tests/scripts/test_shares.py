"""A cluster that users divide: a free machine goes to whoever holds the least of their part."""

from collections import Counter
from itertools import count

import pytest

from sigmaq_workers.protocol.claims import Ahead, Claim, Hold
from sigmaq_workers.protocol.coordinator_link import (
    Allotment,
    CoordinatorLink,
    Demands,
    Load,
    OrderEntry,
    Update,
)
from sigmaq_workers.protocol.messages import user_number
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink
from tests.scripts.rig import entries, host


class Shared:
    """One worker. Each user has one subjob."""

    def __init__(self, url, machines):
        self.host = host("worker", range(machines))
        self.lease = Lease("worker", 1, list(range(machines)))
        self.coordinator, self.link = CoordinatorLink(url), WorkerLink(url, "eu", 5)
        self.coordinator.reset("eu", 1, 10.0, {"worker": self.lease.machines})
        self.versions, self.tickets = count(1), count(1)
        self.entries, self.loads, self.holders = {}, [], {}

    def add(self, user, bases, cpus=1):
        subjob = len(self.entries)
        self.entries[user] = OrderEntry(subjob, subjob, 1.0, Demands(False, cpus, 0, 0))
        self.loads.append(Load(subjob, entries(subjob, bases, submitter=user)))

    def publish(self, **allotted):
        update = Update([list(self.entries.values())], [0], self.loads)
        if allotted:
            update.lanes = [[self.entries[user]] for user in allotted]
            update.shares = [Allotment(user_number(user), n) for user, n in allotted.items()]
        update.hosts, update.joined, self.loads = [self.host], ["worker"], []
        self.coordinator.publish("eu", 1, next(self.versions), update)

    def free(self, machines=(), ahead=None):
        """Returns how many machines each user holds, once the idle ones have claimed."""
        self.holders = {n: user for n, user in self.holders.items() if n not in machines}
        idle = [n for n in self.lease.machines if n not in self.holders]
        claim = Claim(next(self.tickets), changed=list(machines), idle=idle, ahead=ahead)
        self.answer = self.link.claim(self.lease, 0, claim)
        for grant in self.answer.grants:
            self.holders |= dict.fromkeys(grant.machines, grant.assignment.submitter)
        return Counter(self.holders.values())


@pytest.mark.parametrize("stated", [3600.0, 0.0])
def test_machines_that_come_free_together_are_split_whatever_is_stated(redis, stated):
    shared = Shared(redis.url, 100)
    shared.add("ada", [stated] * 300)
    shared.publish()
    assert shared.free() == {"ada": 100}
    shared.add("bob", [3600.0] * 300)
    shared.publish(ada=50, bob=50)
    assert shared.free(range(100)) == {"ada": 50, "bob": 50}


def test_tasks_from_before_the_division_count_and_a_newcomer_goes_first(redis):
    shared = Shared(redis.url, 6)
    shared.add("ada", [1.0] * 20)
    shared.publish()
    shared.free()
    shared.add("bob", [1.0] * 20)
    shared.publish(ada=3, bob=3)
    assert shared.free([0, 1]) == {"ada": 4, "bob": 2}
    shared.add("cy", [1.0])
    shared.publish(ada=2, bob=3, cy=1)
    assert shared.free([0]) == {"ada": 4, "bob": 1, "cy": 1}


def test_an_idle_share_goes_to_others_even_to_one_with_no_allotment(redis):
    shared = Shared(redis.url, 4)
    shared.add("ada", [1.0] * 20)
    shared.add("bob", [1.0])
    shared.publish(ada=0, bob=4)
    assert shared.free() == {"ada": 3, "bob": 1}


def test_a_wide_task_counts_for_its_machines(redis):
    shared = Shared(redis.url, 8)
    shared.add("ada", [1.0] * 20, cpus=4)
    shared.add("bob", [1.0] * 20)
    shared.publish(ada=4, bob=4)
    assert shared.free() == {"ada": 4, "bob": 4}
    assert shared.free(range(8)) == {"ada": 4, "bob": 4}


def test_what_a_worker_brings_into_an_epoch_counts(redis):
    shared = Shared(redis.url, 4)
    shared.holders = {0: "ada", 1: "ada"}
    holds = [Hold([n], 0, 0.0, 1.0, user=user_number("ada")) for n in shared.holders]
    shared.link.sync(shared.lease, [], [], holds)
    shared.add("ada", [1.0] * 20)
    shared.add("bob", [1.0] * 20)
    shared.publish(ada=2, bob=2)
    assert shared.free() == {"ada": 2, "bob": 2}


def test_nothing_is_claimed_ahead_until_the_division_ends(redis):
    shared = Shared(redis.url, 2)
    shared.add("ada", [0.0] * 20)
    shared.add("bob", [0.0] * 20)
    ahead = Ahead(budget=1, spent=0, mark=0, horizon=1, least=0.25, speed=1, paces={})
    shared.publish(ada=1, bob=1)
    shared.free(ahead=ahead)
    assert not shared.answer.prefetched
    shared.publish()
    assert shared.free([0, 1], ahead) == {"ada": 2}
    assert len(shared.answer.prefetched) == 4
