"""The script that workers run makes the same choices as the compiled dispatch rule."""

import math
import random

import numpy as np
import pytest

from sigmaq.scheduling.dispatch import orders, rule
from sigmaq.scheduling.dispatch.state import GRADES, LOOKAHEAD, NONE, new_dispatch
from sigmaq_workers.protocol.claims import Claim
from sigmaq_workers.protocol.coordinator_link import (
    CoordinatorLink,
    HostEntry,
    Load,
    OrderEntry,
    Update,
)
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink
from tests.scripts.rig import entries


class Twins:
    """One cluster, both in Redis and in the compiled rule's tables."""

    def __init__(self, url, cluster, speeds, queues):
        self.cluster, self.speeds, self.version = cluster, dict(enumerate(speeds)), 0
        self.coordinator, self.worker = CoordinatorLink(url), WorkerLink(url, cluster, 5)
        self.coordinator.reset(cluster, 1, 10.0, {"worker": list(self.speeds)})
        self.first_task = np.cumsum([0, *map(len, queues)])
        sizes, owners = np.array([0, len(speeds)]), np.zeros(len(queues), np.int64)
        self.state = new_dispatch(sizes, np.array(speeds), owners, self.first_task)
        self.state.tasks["work"] = np.concatenate(queues)
        self.state.subjobs["ready"] = True
        self.loads = [Load(subjob, entries(subjob, bases)) for subjob, bases in enumerate(queues)]
        self.ticket = 0

    def publish(self, order, scales, grades, caps):
        lanes = [[] for _ in caps]
        for rank, (subjob, scale, grade) in enumerate(zip(order, scales, grades, strict=True)):
            lanes[grade].append(OrderEntry(rank, subjob, scale))
        self.version += 1
        hosts = [HostEntry("worker", self.speeds)]
        update = Update(lanes, caps, self.loads, hosts=hosts, joined=["worker"])
        self.coordinator.publish(self.cluster, 1, self.version, update)
        self.loads = []
        if (left := self.state.subjobs["first_task"][order] != NONE).any():
            columns = (np.array(column)[left] for column in (order, scales, grades))
            all_caps = np.array([caps + caps[-1:] * (GRADES - len(caps))])
            orders.publish(self.state, None, *columns, np.array([0, left.sum()]), all_caps)

    def claim(self, machine, now):
        """Both answers: the subjob and task taken, or else the time to ask again."""
        row = self.state.machines["number"].tolist().index(machine)
        tier = self.state.machines[row]["tier"]
        self.state.tiers[tier]["idle"] = NONE
        rule.make_idle(self.state, None, row)
        subjob, task = rule.claim(self.state, None, tier, float(now))
        expected = (subjob, task - self.first_task[subjob])
        if task == NONE:
            expected = pytest.approx(self.state.clusters[0].retry_at, abs=1e-5)

        self.ticket += 1
        claim = Claim(self.ticket, changed=[machine], idle=[machine])
        answer = self.worker.claim(Lease("worker", 1, list(self.speeds)), 0, claim)
        if not answer.grants:
            return math.inf if answer.retry_in is None else now + answer.retry_in, expected
        return answer.grants[0].assignment.key[:2], expected


@pytest.mark.parametrize("seed", range(60))
def test_the_script_and_the_rule_agree(redis, set_clock, seed):
    """Tasks end early and late. Times are exact in binary and in six decimals, so ties are too."""
    rng = random.Random(seed)
    speeds = [float(rng.choice([1, 1, 2, 4])) for _ in range(rng.randint(1, 6))]
    queues = [
        sorted((float(rng.randint(0, 24)) for _ in range(rng.randint(1, 5))), reverse=True)
        for _ in range(rng.randint(1, 40))
    ]
    twins, now = Twins(redis.url, f"cluster {seed}", speeds, queues), 0
    for step in range(120):
        if step % 30 == 0:
            lower = sorted(rng.randint(1, len(speeds)) for _ in range(rng.randint(0, 3)))
            caps = [len(speeds), *reversed(lower)]
            twins.publish(
                order=rng.sample(range(len(queues)), len(queues)),
                scales=[rng.choice([0.5, 1.0, 2.0]) for _ in queues],
                grades=[rng.randrange(len(caps)) for _ in queues],
                caps=caps,
            )
        set_clock(now := now + rng.choice([0, 0, 1, 2, 7]))
        answer, expected = twins.claim(rng.randrange(len(speeds)), now)
        assert answer == expected


def test_both_look_equally_far_ahead(redis, set_clock):
    twins = Twins(redis.url, "far", [1.0, 1024.0], [[1.0] * 300])
    twins.publish(order=[0], scales=[1.0], grades=[0], caps=[2])
    assert twins.claim(0, 0) == ((0, LOOKAHEAD), (0, LOOKAHEAD))
