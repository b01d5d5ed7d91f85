"""Which jobs a snapshot with a horizon leaves out."""

import pytest

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.distant import FEW_SUBJOBS, FEW_TASKS, IMMINENT_SECONDS
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.planning.choosing import JUDGED_TASKS
from sigmaq.planning.deciding import decide
from sigmaq.scheduling.policy import Policy
from sigmaq_coordinator.engine.distant_jobs import ImminentSpan

FAR = 10_000.0
CROWD = range(100, 101 + FEW_SUBJOBS)


def new_job(key, *releases, parents=(), tasks=1, user=""):
    subjobs = [
        NewSubjob(10 * key + n, (site,), release, [1.0] * tasks)
        for n, (site, release) in enumerate(zip("ab", releases, strict=False))
    ]
    return NewJob(key, key, 1.0, 0.0, 0.0, None, subjobs, parents, user)


def backlog_of(*jobs, policy=None):
    backlog = Backlog(policy)
    for site in "ab":
        backlog.set_machines(site, {0: 1.0}, online=True)
    backlog.add(jobs)
    return backlog


def crowd():
    return [new_job(key, 2 * FAR) for key in CROWD]


def included(backlog, now=0.0, horizon=0.0):
    return backlog.snapshot(now, horizon).jobs.key.tolist()


def test_a_job_is_held_back_by_its_subjobs_and_its_ancestors():
    grandchild, child = new_job(4, 0.0, parents=[3]), new_job(3, 0.0, parents=[2])
    backlog = backlog_of(new_job(1, FAR, FAR), grandchild, child, new_job(2, 0.0, FAR), *crowd())
    assert included(backlog) == [2]
    backlog.started(20, 0, "a", [0], 0.0)
    assert included(backlog) == [2]
    backlog.finished(20, 0, 1.0)
    assert included(backlog) == []
    assert included(backlog, horizon=FAR) == [1, 4, 3, 2]
    backlog.remove(2)
    assert included(backlog) == [4, 3]


def test_a_plan_is_due_before_the_first_release_and_has_the_job():
    backlog = backlog_of(new_job(1, FAR), *crowd())
    assert included(backlog) == []
    assert not backlog.replan_due(FAR - IMMINENT_SECONDS)
    assert backlog.next_review < FAR
    assert included(backlog, now=backlog.next_review) == [1]


@pytest.mark.parametrize(("tasks", "expected"), [(1, [1, 2]), (FEW_TASKS + 1, [2])])
def test_a_little_distant_work_stays_in_the_plan(tasks, expected):
    assert included(backlog_of(new_job(1, FAR, tasks=tasks), new_job(2, 0.0))) == expected


@pytest.mark.parametrize("policy", [Policy("wspt"), Policy("auto", fair_share=True)])
def test_the_rest_is_forecast_as_in_a_plan_for_all(policy):
    backlog = backlog_of(*crowd(), policy=policy)
    backlog.add([new_job(1, 0.0, 5.0, tasks=4, user="ada"), new_job(2, 0.0, tasks=2, user="bob")])
    keys, finishes = decide(backlog.snapshot(0.0, horizon=0.0), policy).forecast()
    all_keys, all_finishes = decide(backlog.survey(0.0), policy).forecast()
    assert (keys.tolist(), all_keys.tolist()) == ([1, 2], [*CROWD, 1, 2])
    assert finishes.max() == all_finishes[-2:].max() == 9.0


@pytest.mark.parametrize("sites", [("a",), ("a", "b")])
def test_the_reach_of_a_huge_backlog_is_found_without_playing_it_out(sites):
    tasks = JUDGED_TASKS + 1
    huge = NewJob(1, 1, 1.0, 0.0, 0.0, None, [NewSubjob(10, sites, 0.0, [1.0] * tasks)])
    decision = decide(backlog_of(huge, *crowd()).snapshot(0.0, horizon=0.0), Policy("auto"))
    reach = ImminentSpan.of(decision)
    assert "played" not in vars(decision)
    assert decision.timetable.start.max() <= reach.last_start <= tasks
