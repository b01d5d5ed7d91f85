"""Planning tasks that may run at several sites, or hold more than one machine."""

import pytest

from sigmaq import plots
from sigmaq.formats import parse_workload
from sigmaq.scheduling.api import plan
from sigmaq.scheduling.placement import profiles
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.scheduling.problem.flatten import flatten
from tests.library.demanding import check, draw_demanding, optimum


def jobs_of(**jobs):
    return [{"name": name, "subjobs": subjobs} for name, subjobs in jobs.items()]


def wide(duration, cpus, **more):
    return [{"cluster": "eu", "tasks": [{"duration": duration, "cpus": cpus, **more}]}]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_schedules_are_feasible_and_above_their_bound(algorithm):
    for seed in range(10):
        data = draw_demanding(seed, tasks=25, hosts=3, machines=5)
        schedule = plan(data, algorithm, time_limit=0.02)
        check(data, schedule)
        assert schedule.lower_bound <= schedule.objective, seed
        assert schedule.guarantee is None or not flatten(parse_workload(data)).problem.demands


@pytest.mark.long
@pytest.mark.parametrize("most_spans", [4, profiles.MOST_SPANS])
def test_searched_schedules_are_feasible_however_many_gaps_are_forgotten(monkeypatch, most_spans):
    monkeypatch.setattr(profiles, "MOST_SPANS", most_spans)
    monkeypatch.setattr(profiles, "LEAST_SPANS", 4)
    for seed in range(60):
        data = draw_demanding(seed, tasks=12, hosts=3, machines=5)
        check(data, plan(data, time_limit=0.1))


@pytest.mark.long
def test_auto_nearly_always_finds_the_optimum_of_a_few_tasks():
    missed = 0
    for seed in range(100):
        data = draw_demanding(seed, tasks=5, clusters=2)
        missed += plan(data, time_limit=60).objective != pytest.approx(optimum(data))
    assert missed <= 3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_movable_task_goes_to_the_fast_idle_site(algorithm):
    speeds = {"slow": [1], "busy": [9], "fast": [4]}
    data = {
        "clusters": [{"name": name, "speeds": own} for name, own in speeds.items()],
        "jobs": jobs_of(j=[{"any_of": "all", "tasks": [8]}, {"cluster": "busy", "tasks": [18]}]),
    }
    schedule = plan(data, algorithm)
    assert [placed.cluster for placed in schedule.placements] == ["fast", "busy"]
    assert (schedule.objective, schedule.gap, schedule.guarantee) == (2, 0, None)


def test_auto_packs_wide_tasks_without_a_gap():
    tasks = [{"duration": 2, "cpus": cpus} for cpus in (3, 3, 2, 2, 2, 2)]
    data = {
        "clusters": [{"name": "eu", "hosts": [{"machines": 7, "count": 2}]}],
        "jobs": jobs_of(j=[{"cluster": "eu", "tasks": tasks}]),
    }
    assert plan(data, time_limit=60).makespan == 2


def test_auto_keeps_a_host_free_for_a_wide_task_that_is_about_to_come():
    jobs = jobs_of(long=wide(100, 1), urgent=wide(1, 4))
    jobs[1]["release"] = 1
    schedule = plan({"clusters": [{"name": "eu", "machines": 4}], "jobs": jobs}, time_limit=60)
    assert schedule.completion == {"urgent": 2, "long": 102}


def test_a_wide_task_is_one_bar_over_its_machines():
    data = {"clusters": [{"name": "eu", "speeds": [2, 2, 1, 2]}], "jobs": jobs_of(j=wide(4, 3))}
    schedule = plan(data)
    assert schedule.to_dict()["placements"][0]["machines"] == [0, 1, 3]
    (bars,) = plots.gantt(parse_workload(data), schedule).collections
    rows = [bar.get_extents().intervaly.round().tolist() for bar in bars.get_paths()]
    assert rows == [[0, 2], [3, 4]]
