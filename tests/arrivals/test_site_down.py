"""Jobs that wait at an offline cluster yield to those that can finish."""

import pytest

from sigmaq.backlog.backlog import Backlog
from sigmaq.planning.deciding import decide, improve
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from tests.arrivals.builders import AUTO, backlog_of, job, submit
from tests.library.workloads import draw


def order(backlog, policy, now=0.0):
    return decide(backlog.snapshot(now), policy).clusters["up"].jobs.tolist()


def set_online(backlog, online):
    backlog.set_machines("down", {0: 1.0}, online=online)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_job_yields_until_its_other_cluster_is_back(algorithm):
    policy, backlog = Policy(algorithm), backlog_of(up=1, down=1)
    backlog.add([job(1, weight=100, up=[1.0], down=[1.0]), job(2, up=[5.0]), job(3, up=[9.0])])
    assert order(backlog, policy) == [1, 2, 3]
    set_online(backlog, False)
    assert order(backlog, policy) == [2, 3, 1]
    set_online(backlog, True)
    assert order(backlog, policy) == [1, 2, 3]


@pytest.mark.parametrize("seed", range(4 * len(ALGORITHMS)))
def test_the_others_are_ordered_as_if_stalled_jobs_were_not_there(seed):
    policy, backlog = Policy(ALGORITHMS[seed % len(ALGORITHMS)]), Backlog()
    data = draw(seed, jobs=6, extreme=False)
    submit(backlog, data)
    alone = decide(backlog.snapshot(0.0), policy).clusters
    everywhere = {name: [1.0] for name in alone}
    backlog.add([job(1000, weight=50, down=[1.0], **everywhere)])
    orders = decide(backlog.snapshot(0.0), policy).clusters
    for name, before in alone.items():
        assert orders[name].jobs.tolist() == [*before.jobs, 1000]


def test_a_job_whose_tasks_there_have_all_started_keeps_its_place():
    backlog = backlog_of(up=1, down=1)
    backlog.add([job(1, up=[1.0], down=[1.0]), job(2, up=[5.0])])
    backlog.started(11, 0, "down", [0], 0.0)
    set_online(backlog, False)
    assert order(backlog, AUTO) == [1, 2]


def test_max_wait_counts_on_but_puts_no_stalled_job_first():
    policy, backlog = Policy("wspt", max_wait=10), backlog_of(up=1)
    backlog.add([job(1, up=[50.0], down=[1.0])])
    backlog.add([job(2, at=15, up=[1.0], down=[1.0]), job(3, at=15, up=[9.0])])
    assert order(backlog, policy, now=20) == [3, 1, 2]
    set_online(backlog, True)
    assert order(backlog, policy, now=20) == [1, 2, 3]


def test_the_search_improves_the_others_and_leaves_stalled_jobs_last():
    backlog = backlog_of(a=2, b=2)
    stalled = job(0, weight=100, a=[0.1], down=[0.1])
    backlog.add([stalled, job(1, a=[2.0], b=[1.0, 1.0]), job(2, a=[1.0, 1.0], b=[2.0])])
    quick = decide(snapshot := backlog.snapshot(0.0), AUTO)
    better = improve(snapshot, AUTO, quick, None, steps=500_000)
    for decision in (better, decide(snapshot, AUTO, [quick, better])):
        assert decision.clusters["a"].jobs.tolist() == [1, 2, 0]
        assert decision.forecast()[1][1:].tolist() == [2, 2]
