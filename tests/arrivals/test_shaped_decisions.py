"""Decisions about movable and wide tasks, while sites and hosts come and go."""

import math
import random

import pytest

from sigmaq.backlog import tables
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.model.shapes import PLAIN, Capacity, Shape
from sigmaq.planning.deciding import decide, improve
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from tests.arrivals.builders import AUTO, backlog_of


def one(key, sites, durations, shape=PLAIN, at=0.0, **fields):
    """A job with one subjob, of the same key."""
    subjobs = [NewSubjob(key, sites, at, durations, shape=shape)]
    return NewJob(key, key, 1.0, at, at, None, subjobs)._replace(**fields)


def outcome(backlog, now=0.0):
    """Each cluster's subjobs, and each job's finish or None."""
    decision = decide(backlog.snapshot(now), AUTO)
    orders = {name: order.subjobs.tolist() for name, order in decision.clusters.items()}
    finishes = zip(*decision.forecast(), strict=True)
    return orders, {key: None if math.isnan(finish) else finish for key, finish in finishes}


def test_a_movable_subjob_is_listed_everywhere_and_runs_where_it_can():
    backlog = Backlog()
    backlog.add([one(1, None, [4.0] * 4)])
    assert outcome(backlog) == ({}, {1: None})
    backlog.set_machines("a", {0: 1.0}, online=False)
    assert outcome(backlog) == ({"a": [1]}, {1: None})
    backlog.set_machines("b", {0: 1.0}, online=True)
    assert outcome(backlog) == ({"a": [1], "b": [1]}, {1: 16})
    backlog.set_machines("a", {0: 1.0}, online=True)
    assert outcome(backlog) == ({"a": [1], "b": [1]}, {1: 8})


def test_a_task_that_no_host_holds_goes_last_and_holds_up_only_its_children():
    backlog = backlog_of()
    speeds = dict.fromkeys(range(4), 1.0)
    backlog.set_machines("a", speeds, True, [Capacity((0, 2)), Capacity((1, 3))])
    backlog.add([one(1, ("a",), [1.0], Shape(cpus=3)), one(2, ("a",), [9.0] * 4)])
    backlog.add([one(3, ("a",), [1.0], parents=[1])])
    assert outcome(backlog) == ({"a": [2, 3, 1]}, {1: None, 2: 9, 3: None})
    backlog.set_machines("a", speeds, True)
    assert outcome(backlog)[1][1] == 1


def test_a_forecast_counts_what_running_tasks_hold():
    backlog = backlog_of()
    hosts = [Capacity((3, 5, 8), memory=10, gpus=1)]
    backlog.set_machines("a", {3: 2.0, 5: 1.0, 8: 1.0}, True, hosts)
    backlog.add([one(1, ("a",), [6.0], Shape(cpus=2, memory=7))])
    backlog.started(1, 0, "a", [3, 5], 0.0)
    backlog.add([one(2, ("a",), [2.0], Shape(memory=4)), one(3, ("a",), [9.0], Shape(2, gpus=1))])
    decision = decide(backlog.snapshot(1.0), AUTO)
    assert decision.upcoming("a", 9) == [(2, 3, 6, 7, (), 2), (3, 5, 6, 15, (8,), 3)]


def test_within_a_job_pinned_goes_before_movable_and_wide_before_narrow():
    backlog = backlog_of(a=4, b=4)
    needs = [(("a", "b"), PLAIN), (None, Shape(cpus=2)), (("a",), PLAIN), (("a",), Shape(cpus=3))]
    subjobs = [NewSubjob(n, at, 0.0, [1.0], shape=shape) for n, (at, shape) in enumerate(needs)]
    backlog.add([NewJob(1, 1, 1.0, 0.0, 0.0, None, subjobs)])
    assert outcome(backlog)[0] == {"a": [3, 2, 1, 0], "b": [1, 0]}


@pytest.mark.parametrize("seed", range(14))
def test_decisions_stay_whole_while_jobs_and_hosts_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(tables, "SPARE_ROWS", 0)
    rng = random.Random(seed)
    policy = Policy(ALGORITHMS[seed % 7] if seed % 2 else "auto", max_wait=rng.choice([None, 9]))
    backlog, previous, pending, hosts = backlog_of(policy, a=1, b=1), [], {}, {}
    shapes = [PLAIN, PLAIN, Shape(cpus=2), Shape(cpus=4), Shape(memory=6), Shape(gpus=1)]
    for key in range(1, 22):
        for name in "ab":
            own = [Capacity((0, 1), 8, rng.randint(0, 1)), Capacity((2, 3, 4, 5))]
            own, online = own[: rng.randint(0, 2)], rng.random() < 0.8
            speeds = {number: rng.choice([1.0, 2.0]) for host in own for number in host.machines}
            backlog.set_machines(name, speeds, online, own)
            hosts[name] = own * online
        subjobs = [
            NewSubjob(10 * key + n, sites, key, [rng.choice([0, 1, 40])], shape=rng.choice(shapes))
            for n, sites in enumerate(rng.choices([("a",), ("b",), ("b", "a"), None], k=2))
        ]
        parents = [other for other in pending if rng.random() < 0.1 * (seed % 3)]
        backlog.add([NewJob(key, key, rng.choice([0, 1, 9]), key, key, None, subjobs, parents)])
        pending[key] = list(subjobs)
        if not parents and rng.random() < 0.5:
            subjob = pending[key].pop()
            backlog.started(subjob.key, 0, (subjob.sites or "a")[0], range(subjob.shape.cpus), key)
        while rng.random() < 0.4 and pending:
            backlog.remove(gone := rng.choice(list(pending)))
            del pending[gone]

        decision = decide(backlog.snapshot(float(key)), policy, previous)
        if key % 10 == 0:
            decision = improve(decision.snapshot, policy, decision, None, steps=10**4) or decision
        backlog.adopt(decision.grades(), decision.statement)
        previous, finish = [decision], dict(zip(*decision.forecast(), strict=True))
        waiting = [(job, subjob) for job in pending for subjob in pending[job]]
        for name, order in decision.clusters.items():
            allowed = [subjob.key for _, subjob in waiting if name in (subjob.sites or "ab")]
            assert sorted(order.subjobs) == allowed
            assert len(order.finish) == len(order.grades) == len(allowed)
            assert order.grades.max(initial=0) < len(order.caps)
        for job, subjob in waiting:
            usable = any(
                host.holds(subjob.shape) for name in subjob.sites or "ab" for host in hosts[name]
            )
            assert usable or math.isnan(finish[job])
        assert 0 <= decision.batch_bound(key) < math.inf
        assert 0 <= decision.lower_bound <= decision.objective < math.inf
