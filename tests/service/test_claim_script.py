"""The Lua script that workers run makes the same choices as the simulator's dispatcher."""

import random

import pytest

from sigmaq.online.dispatch import Dispatcher
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink, Update
from sigmaq_workers.protocol.messages import task_entry, task_prefix
from sigmaq_workers.protocol.worker_link import Seat, WorkerLink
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
    dispatcher, seat = Dispatcher(speeds), Seat("member", 1, list(speeds))
    coordinator.reset(cluster, 1, 10.0, {"member": list(speeds)})
    loads = []
    for subjob, bases in queues.items():
        dispatcher.enqueue(subjob, range(len(bases)), bases, 0.0)
        prefix = task_prefix(subjob, "job", len(bases))
        loads.append((subjob, [task_entry(prefix, n, 1, b, b, b"{}") for n, b in enumerate(bases)]))

    busy, granted = set(), 0
    for step in range(120):
        if step % 30 == 0:
            update = _random_order(rng, dispatcher, list(queues), len(speeds))
            update.loads, update.speeds, loads = loads, speeds, []
            coordinator.publish(cluster, 1, step // 30 + 1, update)
        machine = rng.choice(list(speeds))
        if machine in busy:
            dispatcher.release(machine)
        expected = dispatcher.claim(machine, 0.0)
        grant = worker.claim(seat, 0, machine, step + 1, b"", True).grant
        assert (grant and (grant.start.subjob, grant.start.task)) == expected
        busy = busy | {machine} if grant else busy - {machine}
        granted += bool(grant)
    assert granted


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
