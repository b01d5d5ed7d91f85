"""When failures are held against a worker."""

import random

import pytest

from sigmaq_coordinator.state.health import Health


def fail(health, worker, now, running=()):
    return health.failed(worker, ["kind"], now, lambda _: running)


@pytest.mark.parametrize("rate", [0.01, 0.3, 0.8])
def test_flaky_tasks_rest_no_worker(rate):
    rng, health = random.Random(1), Health()
    for now in range(20_000):
        worker = rng.choice("abcd")
        if rng.random() < rate:
            assert not fail(health, worker, now)
        else:
            health.succeeded(worker, ["kind"], now)


def test_successes_before_the_failures_began_prove_nothing():
    health = Health()
    for now in range(100):
        health.succeeded("idle", ["kind"], now)
    assert not any(fail(health, "unlucky", now) for now in range(100, 120))
    health.succeeded("idle", ["kind"], 120)
    assert fail(health, "unlucky", 121) == ["unlucky"]


def test_a_rest_doubles_until_the_worker_succeeds():
    health, rests = Health(), []
    for now in range(0, 1000, 100):
        if now == 700:
            health.succeeded("bad", ["kind"], now)
        while not fail(health, "bad", now, running=["good"] * 3):
            pass
        rests.append(health.resting["bad"].seconds)
        health.end_rests(now + 600)
    assert rests == [10, 20, 40, 80, 160, 320, 600, 10, 20, 40]


def test_a_rest_ends_once_the_others_fail_too():
    health = Health()
    while not fail(health, "first", 0, running=["second"] * 3):
        pass
    assert [fail(health, "second", 1) for _ in range(3)] == [[], [], ["first"]]
    assert not health.resting
