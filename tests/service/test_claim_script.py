"""The Lua script that workers run makes the same choices as the simulator's dispatcher."""

import random

import pytest

from sigmaq.scheduling.dispatch import Dispatcher
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink, Update
from sigmaq_workers.protocol.messages import Ending, Outcome, encode, task_entry, task_prefix
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink
from tests.harness.servers import RedisServer


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    server = RedisServer(tmp_path_factory.mktemp("redis")).start()
    yield server
    server.kill()


@pytest.mark.parametrize("seed", range(40))
def test_the_script_and_the_dispatcher_agree(redis, seed):
    """Durations are days, so the time that the test itself takes decides nothing."""
    rng, cluster = random.Random(seed), f"cluster {seed}"
    speeds = {n: float(rng.choice([1, 1, 2, 4])) for n in rng.sample(range(9), rng.randint(1, 6))}
    queues = {
        subjob: sorted((rng.uniform(1e5, 1e7) for _ in range(rng.randint(1, 5))), reverse=True)
        for subjob in range(1, rng.randint(2, 40))
    }
    coordinator, worker = CoordinatorLink(redis.url), WorkerLink(redis.url, cluster, 5)
    dispatcher, lease = Dispatcher(speeds), Lease("worker", 1, list(speeds))
    coordinator.reset(cluster, 1, 10.0, {"worker": list(speeds)})
    loads = []
    for subjob, bases in queues.items():
        dispatcher.enqueue(subjob, range(len(bases)), bases, 0.0)
        prefix = task_prefix(subjob, "job", len(bases))
        loads.append((subjob, [task_entry(prefix, n, 1, b, b, b"{}") for n, b in enumerate(bases)]))

    outcomes, granted = {}, 0
    for step in range(120):
        if step % 30 == 0:
            update = _random_order(rng, dispatcher, list(queues), len(speeds))
            update.loads, update.speeds, loads = loads, speeds, []
            coordinator.publish(cluster, 1, step // 30 + 1, update)
        machine = rng.choice(list(speeds))
        if machine in outcomes:
            dispatcher.release(machine)
        expected = dispatcher.claim(machine, 0.0)
        grant = worker.claim(lease, 0, machine, step + 1, outcomes.pop(machine, b""), True).grant
        assert (grant and (grant.start.subjob, grant.start.task)) == expected
        if grant:
            outcomes[machine], granted = _success(grant), granted + 1
    assert granted


def test_a_grant_stands_until_its_machine_reports_it(redis):
    coordinator, worker = CoordinatorLink(redis.url), WorkerLink(redis.url, "eu", 5)
    coordinator.reset("eu", 1, 10.0, {"worker": [0]})
    tasks = [task_entry(task_prefix(1, "job", 2), n, 1, 1.0, 1.0, b"{}") for n in range(2)]
    coordinator.publish("eu", 1, 1, Update([[(0, 1, 1.0)]], [1], [(1, tasks)], speeds={0: 1.0}))

    def claim(ticket, outcome):
        return worker.claim(Lease("worker", 1, [0]), 0, 0, ticket, outcome, True).grant

    first = claim(1, b"")
    assert [claim(ticket, b"").start.task for ticket in (1, 2)] == [0, 0]
    assert [claim(ticket, _success(first)).start.task for ticket in (3, 3, 4)] == [1, 1, 1]


def _success(grant):
    return encode(Outcome(grant.start, grant.start.at, Ending("succeeded")))


def _random_order(rng, dispatcher, subjobs, machines):
    rng.shuffle(subjobs)
    caps = [machines, *sorted(rng.randint(1, machines) for _ in range(rng.randint(0, 3)))[::-1]]
    grades = [rng.randrange(len(caps)) for _ in subjobs]
    scales = [rng.uniform(0.5, 2) for _ in subjobs]
    dispatcher.publish(subjobs, scales, grades, caps)
    lanes = [[] for _ in caps]
    for rank, (subjob, scale, grade) in enumerate(zip(subjobs, scales, grades, strict=True)):
        lanes[grade].append((rank, subjob, scale))
    return Update(lanes, caps)
