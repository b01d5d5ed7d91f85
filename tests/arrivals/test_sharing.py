"""Plans under fair share: an order for each user, and forecasts that interleave them."""

import random

import numpy as np
import pytest

from sigmaq.backlog.jobs import NewSubjob
from sigmaq.model.shapes import Shape
from sigmaq.planning.deciding import decide
from sigmaq.scheduling.policy import Policy
from tests.arrivals.builders import AUTO, backlog_of, job

FAIR = Policy("auto", fair_share=True)


def of(user, *jobs):
    return [each._replace(user=user) for each in jobs]


def decided(jobs, policy=FAIR, shares=None, now=0.0, **clusters):
    backlog = backlog_of(policy, **clusters)
    backlog.set_shares(shares or {})
    backlog.add(jobs)
    return decide(backlog.snapshot(now), policy)


def finishes(decision):
    return dict(zip(*(column.tolist() for column in decision.forecast()), strict=True))


def orders(decision, jobs):
    keys = {each.key for each in jobs}
    found = decision.waiting().items()
    return {name: [key for key in order.jobs.tolist() if key in keys] for name, order in found}


def drawn(rng, first, count, **settings):
    def one(key):
        sites = rng.sample("ab", rng.randint(1, 2))
        tasks = {site: [rng.uniform(1, 9) for _ in range(rng.randint(1, 5))] for site in sites}
        return job(key, **{"weight": rng.randint(1, 9), **settings}, **tasks)

    return list(map(one, range(first, first + count)))


def stream(user):
    """Short jobs that keep coming, and then one that would fill the cluster."""
    mice = [job(key, at=10.0 * key, weight=1e12, a=[1.0]) for key in range(40)]
    return of(user, *mice), job(40, at=400.0, a=[500.0] * 64)


def after_the_stream(policy, mice, elephant):
    backlog = backlog_of(policy, a=32)
    for mouse in mice:
        backlog.add([mouse])
        backlog.snapshot(mouse.submitted)
        backlog.remove(mouse.key)
    backlog.add(elephant)
    return decide(backlog.snapshot(400.0), policy)


@pytest.mark.parametrize("seed", range(5))
def test_one_user_alone_gets_the_same_plan(seed):
    jobs = of("ada", *drawn(random.Random(seed), 0, 12))
    with_flag, without = (decided(jobs, policy, a=3, b=[2, 1]) for policy in (FAIR, AUTO))
    assert orders(with_flag, jobs) == orders(without, jobs)
    assert finishes(with_flag) == finishes(without)


def test_machines_are_kept_back_only_for_a_users_own_stream():
    mice, elephant = stream("ada")
    plain = after_the_stream(AUTO, mice, of("ada", elephant)).grades()
    assert plain
    assert after_the_stream(FAIR, mice, of("ada", elephant)).grades() == plain
    assert not after_the_stream(FAIR, mice, of("bob", elephant)).grades()

    backlog = backlog_of(FAIR, a=32)
    backlog.add(of("bob", elephant))
    for mouse in mice:
        backlog.add([mouse])
        backlog.remove(mouse.key)
    assert backlog.snapshot(400.0).recent is None


@pytest.mark.parametrize("seed", range(5))
def test_no_weight_or_wait_of_anothers_changes_a_users_order(seed):
    rng = random.Random(seed)
    own = of("ada", *drawn(rng, 0, 10), job(10, a=[1.0], b=[1.0]))
    alone = orders(decided(own, a=3, b=2), own)
    flood = of("bob", *drawn(rng, 20, 30, weight=1e12))
    assert orders(decided(own + flood, a=3, b=2), own) == alone


def test_a_heavy_child_lends_another_users_job_no_urgency():
    own = of("ada", job(0, a=[1.0], weight=5), job(1, a=[9.0]))
    child = of("bob", job(2, a=[1.0], weight=1e12, after=[1]))
    decision = decided(own + child, a=1)
    assert orders(decision, own) == {"a": [0, 1]}
    assert finishes(decision) == {0: 1, 1: 10, 2: 11}


def test_max_wait_brings_a_job_only_to_the_front_of_its_users_own():
    policy = Policy("auto", max_wait=10, fair_share=True)
    old = of("ada", *(job(key, a=[5.0] * 4) for key in range(10)))
    new = of("bob", job(10, at=100.0, a=[1.0]))
    assert finishes(decided(old + new, policy, now=100.0, a=2))[10] == 101


@pytest.mark.parametrize("tasks", [100, 50_000])
def test_forecasts_follow_the_shares_and_give_an_idle_one_to_others(tasks):
    jobs = of("ada", job(0, a=[1.0] * 3 * tasks)) + of(
        "bob", job(1, weight=1e12, a=[1.0] * 3 * tasks)
    )
    found = finishes(decided(jobs, shares={"ada": 3}, a=4))
    assert found == pytest.approx({0: tasks, 1: 1.5 * tasks}, rel=0.01)


def test_long_tasks_are_forecast_to_take_their_half_at_once():
    jobs = of("ada", job(0, a=[100.0] * 10)) + of("bob", job(1, a=[1.0] * 2000))
    assert finishes(decided(jobs, a=10)) == pytest.approx({0: 200, 1: 300}, rel=0.01)


def test_forecasts_count_widths_and_spread_movable_tasks():
    wide = NewSubjob(0, ("a",), 0.0, [1.0] * 200, shape=Shape(cpus=2, memory=0, gpus=0))
    movable = NewSubjob(10, None, 0.0, [1.0] * 2000)
    jobs = of("ada", job(0)._replace(subjobs=[wide]), job(2, a=[1.0], after=[0]))
    jobs += of("bob", job(1)._replace(subjobs=[movable]))
    decision = decided(jobs, a=8, b=8)
    found = finishes(decision)
    assert found == pytest.approx({0: 100, 1: 150, 2: 101}, rel=0.03)
    assert np.isfinite(decision.clusters["a"].finish).all()
    assert {task.job for task in decision.upcoming("a", 6)} == {0, 1}
