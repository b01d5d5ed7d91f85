"""What the planner makes of jobs that wait for others."""

import math
import random

import pytest

from sigmaq.planning.deciding import decide, improve
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from tests.arrivals.builders import AUTO, backlog_of, job, submit
from tests.library import reference
from tests.library.workloads import draw_pipelines


def decided(backlog, now=0.0, policy=AUTO):
    return decide(backlog.snapshot(now), policy)


def finishes(decision):
    keys, times = decision.forecast()
    return dict(zip(keys.tolist(), times.tolist(), strict=True))


def order(decision, cluster):
    return decision.clusters[cluster].jobs.tolist()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_child_has_its_place_and_is_forecast_after_its_parents(algorithm):
    policy = Policy(algorithm)
    backlog = backlog_of(policy, a=1, b=1)
    merge = job(1, batch=0, b=[1], after=[2, 3, 99])
    backlog.add([merge, job(2, batch=0, a=[5]), job(3, batch=0, b=[2])])
    decision = decided(backlog, policy=policy)
    assert sorted(order(decision, "b")) == [1, 3]
    assert finishes(decision) == {1: 6, 2: 5, 3: 2}
    assert [(task.job, task.start) for task in decision.upcoming("b", 5)] == [(3, 0), (1, 5)]
    assert decision.objective == 13
    assert decision.lower_bound == decision.batch_bound(0) == pytest.approx(13)
    assert decision.guarantee is None


@pytest.mark.parametrize("algorithm", ["auto", "cc-tspt", "cc-atspt", "cc-lp", "wspt"])
def test_a_light_job_that_unlocks_a_heavy_one_is_urgent(algorithm):
    policy = Policy(algorithm)
    backlog = backlog_of(policy, a=1)
    backlog.add([job(1, a=[2]), job(2, a=[3], weight=0.1), job(3, a=[1], weight=50, after=[2])])
    assert order(decided(backlog, policy=policy), "a") == [2, 3, 1]


def test_a_wait_passes_through_jobs_with_only_running_tasks_or_none():
    backlog = backlog_of(a=2)
    backlog.add([job(1, a=[10]), job(2, after=[1]), job(3, a=[1], after=[2]), job(4, after=[3])])
    backlog.started(10, 0, "a", [0], 0.0)
    assert finishes(decided(backlog, 4.0)) == {1: 10, 2: 10, 3: 11, 4: 11}
    backlog.remove(2)
    assert finishes(decided(backlog, 4.0)) == {1: 10, 3: 5, 4: 5}
    backlog.dropped(30, 0)
    decision = decided(backlog, 4.0)
    assert finishes(decision) == {1: 10, 3: 4, 4: 4}
    assert decision.lower_bound == decision.objective == 6


def test_waits_survive_the_removal_of_many_other_jobs():
    backlog = backlog_of(a=4)
    backlog.add([job(key, a=[1], after=[key - 1]) for key in range(2000)])
    for key in [*range(1500), *range(1999, 1502, -1)]:
        backlog.remove(key)
    assert finishes(decided(backlog)) == {1500: 1, 1501: 2, 1502: 3}


def test_a_pipeline_that_needs_a_site_that_is_down_has_no_forecast_and_yields():
    backlog = backlog_of(a=1)
    backlog.set_machines("down", {}, online=False)
    backlog.add([job(1, a=[1], weight=0), job(2, down=[1], after=[1])])
    backlog.add([job(3, a=[1], weight=99, after=[2]), job(4, a=[5])])
    decision = decided(backlog)
    assert order(decision, "a") == [4, 1, 3]
    assert [task.job for task in decision.upcoming("a", 5)] == [4, 1]
    assert [key for key, time in finishes(decision).items() if math.isnan(time)] == [2, 3]


def test_a_job_that_has_waited_too_long_takes_its_parents_to_the_front():
    policy = Policy("auto", max_wait=60)
    backlog = backlog_of(policy, a=1)
    backlog.add([job(1, a=[50], after=[2]), job(2, a=[50], release=90)])
    backlog.add([job(3, at=95, a=[1])])
    assert order(decided(backlog, 100.0, policy), "a") == [2, 1, 3]


@pytest.mark.parametrize("seed", range(28))
def test_bounds_are_below_the_optimum(seed):
    data = draw_pipelines(seed, jobs=4, clusters=2, machines=2, tasks=1, extreme=False)
    policy = Policy(ALGORITHMS[seed % len(ALGORITHMS)])
    submit(backlog := backlog_of(policy), data, at=1000.0)
    optimum = reference.pipeline_optimum(data) * (1 + 1e-9)
    assert decided(backlog, 1000.0, policy).lower_bound <= optimum
    assert decided(backlog, 1003.0, policy).batch_bound(0) <= optimum


def test_search_improves_on_the_quick_order():
    gains = []
    for seed in range(8):
        submit(backlog := backlog_of(), draw_pipelines(seed, jobs=30, extreme=False))
        quick = decided(backlog)
        if better := improve(quick.snapshot, AUTO, quick, None, steps=10**6):
            assert sorted(better.sequence) == sorted(quick.sequence)
            assert better.guarantee is None
            gains.append(quick.objective - better.objective)
    assert len(gains) >= 3 and min(gains) > 0


@pytest.mark.parametrize("seed", range(42))
def test_decisions_stay_whole_while_jobs_and_sites_come_and_go(seed):
    rng, parents, pending = random.Random(seed), {}, {}
    policy = Policy(ALGORITHMS[seed % 7] if seed % 2 else "auto", max_wait=rng.choice([None, 9]))
    backlog, previous = backlog_of(policy, a=4, b=[2.0, 1.0]), []
    for key in range(1, 25):
        now, clusters = float(key), rng.sample("ab", rng.randint(0, 2))
        tasks = {name: [rng.choice([0, 1, 40])] for name in clusters}
        parents[key] = rng.sample(range(key), min(key, rng.randint(0, 2)))
        new = job(key, at=now, weight=rng.choice([0, 1, 9]), after=parents[key], **tasks)
        backlog.add([new])
        pending[key] = list(new.subjobs)
        if pending[key] and not parents.keys() & parents[key] and rng.random() < 0.5:
            subjob = pending[key].pop()
            backlog.started(subjob.key, 0, subjob.sites[0], [key % 2], now)
        if rng.random() < 0.3:
            backlog.remove(gone := rng.choice(list(parents)))
            del parents[gone], pending[gone]
        backlog.set_machines("b", {0: 2.0, 1: 1.0}, online=rng.random() < 0.7)

        decision = decide(backlog.snapshot(now), policy, previous)
        if key % 6 == 0:
            decision = improve(decision.snapshot, policy, decision, None, steps=10**5) or decision
        backlog.adopt(decision.grades(), decision.statement)
        previous, finish = [decision], finishes(decision)
        ordered = [subjob for each in decision.clusters.values() for subjob in each.subjobs]
        assert sorted(ordered) == [subjob.key for own in pending.values() for subjob in own]
        assert 0 <= decision.lower_bound <= decision.objective < math.inf
        for child, own in parents.items():
            for parent in parents.keys() & own:
                assert math.isnan(finish[child]) or finish[child] >= finish[parent]
