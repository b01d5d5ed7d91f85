"""The script that workers run makes the same choices as the compiled dispatch rule."""

import hashlib
import math
import random

import numpy as np
import pytest

from sigmaq.scheduling.dispatch import orders, rule
from sigmaq.scheduling.dispatch.state import GRADES, LOOKAHEAD, NONE, new_dispatch
from sigmaq_workers.protocol import connection
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink, MachineEntry, Update
from sigmaq_workers.protocol.messages import Ending, EntryWriter, Outcome
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink
from tests.harness.servers import RedisServer


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    server = RedisServer(tmp_path_factory.mktemp("redis")).start()
    yield server
    server.kill()


@pytest.fixture
def set_clock(redis, monkeypatch):
    """The scripts as they are, but reading whole seconds from a key."""
    original = connection._script

    def script(name):
        source = original(name)[0]
        assert source.count(b"redis.call('TIME')") == 1
        source = source.replace(b"redis.call('TIME')", b"{redis.call('GET', 'clock'), 0}")
        return source, hashlib.sha1(source).hexdigest()

    monkeypatch.setattr(connection, "_script", script)
    link = CoordinatorLink(redis.url).connection
    link.call("SET", "clock", 0)
    return lambda now: link.call("SET", "clock", now)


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
        self.loads = [(subjob, entries(subjob, bases)) for subjob, bases in enumerate(queues)]
        self.outcomes, self.ticket = {}, 0

    def publish(self, order, scales, grades, caps):
        lanes = [[] for _ in caps]
        for rank, (subjob, scale, grade) in enumerate(zip(order, scales, grades, strict=True)):
            lanes[grade].append((rank, subjob, scale))
        self.version += 1
        machines = [MachineEntry(number, speed, "worker") for number, speed in self.speeds.items()]
        update = Update(lanes, caps, self.loads, machines=machines)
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
        lease, outcome = Lease("worker", 1, list(self.speeds)), self.outcomes.pop(machine, None)
        answer = self.worker.claim(lease, 0, machine, self.ticket, outcome, True)
        if not answer.grant:
            return math.inf if answer.retry_in is None else now + answer.retry_in, expected
        self.outcomes[machine] = _success(answer.grant)
        return (answer.grant.start.subjob, answer.grant.start.task), expected


def entries(subjob, bases, needs=None):
    writer = EntryWriter(subjob, "job", len(bases), "submitter")
    alike = {"attempt": 1, "action": b"{}", "failures": 0}
    return [
        writer.entry(task=task, base=base, duration=base, need=needs[task] if needs else 0, **alike)
        for task, base in enumerate(bases)
    ]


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


def test_a_grant_stands_until_its_machine_reports_it(redis):
    coordinator, worker = CoordinatorLink(redis.url), WorkerLink(redis.url, "eu", 5)
    coordinator.reset("eu", 1, 10.0, {"worker": [0]})
    loads, machines = [(1, entries(1, [1.0, 1.0]))], [MachineEntry(0, 1.0, "worker")]
    coordinator.publish("eu", 1, 1, Update([[(0, 1, 1.0)]], [1], loads, machines=machines))

    def claim(ticket, outcome):
        return worker.claim(Lease("worker", 1, [0]), 0, 0, ticket, outcome, True).grant

    first = claim(1, None)
    assert [claim(ticket, None).start.task for ticket in (1, 2)] == [0, 0]
    assert [claim(ticket, _success(first)).start.task for ticket in (3, 3, 4)] == [1, 1, 1]


def test_a_barred_worker_neither_takes_a_task_nor_is_left_one(redis):
    coordinator, link = CoordinatorLink(redis.url), WorkerLink(redis.url, "bars", 5)
    machines = [MachineEntry(0, 1.0, "slow"), MachineEntry(1, 100.0, "fast")]
    coordinator.reset("bars", 1, 10.0, {"slow": [0], "fast": [1]})
    loads = [(1, entries(1, [9e5])), (2, entries(2, [9e5] * 4, needs=[0, 1, 0, 1]))]
    update = Update([[(0, 1, 1.0), (1, 2, 1.0)]], [2], loads, machines=machines)
    update.bars = {"fast": {1: True, 2: [0]}}
    assert coordinator.publish("bars", 1, 1, update).idle == [1, 0]

    def take_all(machine):
        lease, outcome, taken = Lease(machine.worker, 1, [machine.number]), None, []
        while grant := link.claim(lease, 0, machine.number, len(taken) + 1, outcome, True).grant:
            outcome = _success(grant)
            taken.append((grant.start.subjob, grant.start.task))
        return taken

    assert list(map(take_all, machines)) == [[(1, 0), (2, 0), (2, 2)], [(2, 1), (2, 3)]]


def _success(grant):
    return Outcome(grant.start, grant.start.at, Ending("succeeded")).encoded()
