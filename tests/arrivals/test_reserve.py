"""The reserve spends only what it has earned, and a small allowance."""

import random

import numpy as np
import pytest

from sigmaq.backlog.account import MEMORY, Account, Holds, Statement
from sigmaq.planning.deciding import decide
from sigmaq.scheduling.policy import Policy
from tests.arrivals.builders import AUTO, backlog_of, job, simulated
from tests.arrivals.test_simulation import MODES, check
from tests.library.workloads import workload


def taking_turns(seed, machines=16, rounds=12):
    """Short jobs, then one as wide as the cluster, during which nobody submits anything."""
    rng, now, jobs = random.Random(seed), 0.0, {}
    for turn in range(rounds):
        for number in range(20):
            jobs[f"short{turn}.{number}"] = {"a": [rng.uniform(1, 5)], "release": now}
            now += rng.uniform(5, 15)
        length = rng.uniform(100, 300)
        jobs[f"wide{turn}"] = {"a": [length] * machines, "release": now}
        now += length
    return workload({"a": machines}, **jobs)


def after_short_jobs(policy=AUTO, gap=1.0, **clusters):
    """A backlog that has seen a short job at `a` every `gap` until time 0."""
    backlog = backlog_of(policy, **clusters)
    for key in range(150, 200):
        backlog.add([job(key, at=(key - 200) * gap, a=[0.1])])
        backlog.remove(key)
    return backlog


def plan(backlog, now, policy=AUTO):
    decision = decide(backlog.snapshot(now), policy)
    backlog.adopt(decision.grades(), decision.statement)
    return decision


def holding_one_of_four():
    backlog = after_short_jobs(a=4)
    backlog.add([job(1, a=[1000.0] * 4)])
    decision = plan(backlog, 0.0)
    for machine in range(3):
        backlog.started(10, machine, "a", [machine], 0.0)
    return backlog, decision


@pytest.mark.parametrize("seed", range(3))
def test_a_reserve_that_nobody_uses_costs_next_to_nothing(seed):
    data = taking_turns(seed)
    ours, plain = simulated(data), simulated(data, "wspt")
    assert ours.weighted_mean_flow <= 1.02 * plain.weighted_mean_flow
    assert ours.p99_flow <= 1.05 * plain.p99_flow


def test_a_hold_lapses_when_it_has_used_up_the_allowance():
    """The last task waits, so the job loses a second a second, and may lose 0.5% of 1,000."""
    backlog, decision = holding_one_of_four()
    assert decision.reserve.lapses_in == pytest.approx(5, rel=0.01)
    assert decision.forecast()[1] == pytest.approx([1005], abs=0.1)
    assert not backlog.replan_due(4.9) and backlog.replan_due(5.1)
    assert plan(backlog, 5.1).reserve is None


def test_an_arrival_that_uses_a_held_machine_pays_for_a_longer_hold():
    backlog, _ = holding_one_of_four()
    backlog.add([job(2, at=2.0, weight=3, a=[0.1])])
    decision = plan(backlog, 2.0)
    assert decision.statement.saved == pytest.approx(3 * 998)
    assert decision.reserve.lapses_in > 10
    assert plan(backlog, 2.0).statement.saved == 0


def test_a_hold_lasts_one_mean_gap_at_least_and_its_debt_bars_the_next():
    backlog = after_short_jobs(gap=20.0, a=4)
    backlog.add([job(1, a=[1000.0] * 4)])
    assert plan(backlog, 0.0).reserve.lapses_in == pytest.approx(20, rel=0.02)
    backlog.remove(1)
    backlog.add([job(2, at=20.0, a=[1000.0] * 4)])
    assert plan(backlog, 20.0).reserve is None


def test_a_job_past_max_wait_is_exempt():
    policy = Policy("auto", max_wait=0.0)
    backlog = after_short_jobs(policy, a=4)
    backlog.add([job(1, a=[1000.0] * 4)])
    assert plan(backlog, 0.0, policy).reserve is None


def test_nothing_is_held_or_charged_at_an_offline_cluster():
    backlog = after_short_jobs(a=4)
    backlog.set_machines("a", dict.fromkeys(range(4), 1.0), online=False)
    backlog.add([job(1, a=[1000.0] * 4)])
    decision = plan(backlog, 0.0)
    assert (decision.reserve, decision.statement.allowance) == (None, 0)


def test_the_account_pays_for_the_time_held_and_forgets():
    account, one = Account(), np.ones(1, np.int64)
    holds = Holds(cluster=one, machines=3 * one, start=2.0 * one, end=9.0 * one, rate=10.0 * one)
    account.enter(Statement(time=100.0, allowance=10.0, saved=110.0, holds=holds, lapses_in=9.0))
    funds = account.settle(107.0, clusters=2, new_jobs=0)
    assert (funds.balance, funds.confidence, funds.held.tolist()) == (15, 2, [0, 3])
    for _ in range(MEMORY):
        account.fade()
    assert account.settle(200.0, 2, 0).balance == pytest.approx(15 / np.e, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_reserve_draws_a_busy_stream_out_by_under_a_twentieth(seed):
    rng, jobs = random.Random(seed), {}
    for number in range(300):
        large = [rng.uniform(15, 25) for _ in range(8)]
        jobs[f"j{number}"] = {"a": large if number % 40 == 5 else [0.1], "release": number}
    data = workload({"a": 4}, **jobs)
    assert simulated(data).makespan <= 1.05 * simulated(data, "wspt").makespan


def test_a_stream_of_jobs_on_one_cluster_each_is_ordered_by_smiths_rule():
    rng, jobs = random.Random(0), {}
    for number in range(150):
        tasks = [rng.expovariate(1 / 8)] * rng.choice([1, 2, 4, 8])
        jobs[f"j{number}"] = {"a": tasks, "release": 4 * number + 100 * min(number, 4)}
    data = workload({"a": 8}, **jobs)
    assert simulated(data, reserve=False).completion == simulated(data, "wspt").completion


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_untidy_streams_are_run_whole(seed):
    """Mixed speeds, weights of 0, tasks that take no time, and gaps from none to very long."""
    rng, now, jobs = random.Random(seed), 0.0, {}
    for number in range(80):
        now += rng.choices([0, 1e-9, 1, 3, 1e4], [3, 3, 30, 30, 1])[0]
        jobs[f"j{number}"] = {"release": now, "weight": rng.choice([0, 1, 1, 1e6])}
        for cluster in rng.sample("abc", rng.randint(1, 2)):
            length = rng.choices([0, 0.1, 500], [2, 20, 2])[0]
            jobs[f"j{number}"][cluster] = [length] * rng.choice([1, 1, 4, 30])
    data = workload({"a": 1, "b": 4, "c": [4, 1, 1, 1, 0.5, 2]}, **jobs)
    check(data, simulated(data, **MODES[seed % len(MODES)]))
