"""Movable and wide tasks in the simulator."""

import random
from dataclasses import replace

import pytest

from sigmaq import InputError, plan
from sigmaq.formats import parse_workload
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.simulation import pacing
from tests.arrivals.builders import draw_shaped, mice_and_elephants, shaped, simulated
from tests.library import demanding

MODES = [{}, {"noise": 1.0}, {"estimates": False}, {"max_wait": 5.0}]


def starts(result, job):
    return sorted(each.start for each in result.placements if each.job == job)


def stream(seconds, machines, load=0.8, **fields):
    """Jobs with one task of about 10 s."""
    rng, now, jobs = random.Random(0), 0.0, {}
    while (now := now + rng.expovariate(load * machines / 10)) < seconds:
        jobs[f"small{len(jobs)}"] = {"a": [rng.uniform(5, 15)], "release": now, **fields}
    return jobs


@pytest.mark.parametrize("seed", range(24))
def test_every_schedule_is_feasible(seed, monkeypatch):
    if seed % 3 == 0:  # arrivals are soon slotted in
        monkeypatch.setattr(pacing, "ALLOWANCE", 50_000)
    data = demanding.draw_demanding(seed, tasks=30)
    algorithm = ALGORITHMS[seed % 7] if seed % 2 else "auto"
    result = simulated(data, algorithm, **MODES[seed // 2 % 4])
    place = {task: number for number, task in enumerate(demanding.tasks_of(data))}
    written = sorted(result.placements, key=lambda each: place[each.job, each.subjob, each.task])
    everywhere = {cluster["name"]: list(result.completion) for cluster in data["clusters"]}
    demanding.check(data, replace(result, placements=written, orders=everywhere))


@pytest.mark.parametrize("seed", range(12))
def test_a_batch_runs_as_it_is_planned(seed):
    data = draw_shaped(seed)
    for job in data["jobs"]:
        job["release"] = 0
    assert simulated(data, "fifo").completion == plan(parse_workload(data), "fifo").completion


def test_a_movable_task_goes_to_the_fastest_idle_machine_of_any_site():
    data = shaped({"slow": [4], "fast": [{"speeds": [3]}]}, job={"slow fast": [6, 3]})
    assert [(each.cluster, each.end) for each in simulated(data).placements] == [
        ("fast", 2),
        ("slow", 3),
    ]


def test_utilisation_counts_every_machine_that_a_task_holds():
    data = shaped({"a": [4]}, job={"a": [{"duration": 5, "cpus": 3}]})
    assert simulated(data).utilisation == 0.75


def test_a_task_that_fits_no_host_is_refused_by_name():
    data = shaped({"a": [4, 4]}, big={"a": [1, {"duration": 5, "cpus": 5}]})
    with pytest.raises(InputError, match=r'"big": task 1 .* 5 CPUs.* the largest has 4 machines'):
        simulated(data)


@pytest.mark.parametrize(
    ("algorithm", "options"), [("auto", {}), ("wspt", {"noise": 2.0}), ("swag", {})]
)
def test_a_stream_of_better_ranked_jobs_starves_no_wide_task(algorithm, options):
    wide = {"a": [{"duration": 20, "cpus": 12}], "release": 30, "weight": 0}
    result = simulated(shaped({"a": [12]}, wide=wide, **stream(500, 12)), algorithm, **options)
    assert starts(result, "wide")[0] < 350


def test_wrong_estimates_starve_no_wide_task():
    jobs = stream(60, 8, load=1.5, weight=0)
    wide = {"a": [{"duration": 1, "cpus": 8}], "release": 20}
    result = simulated(shaped({"a": [8]}, wide=wide, **jobs), "wspt", noise=5.0)
    assert starts(result, "wide")[0] < 60


def test_a_long_queue_of_wide_jobs_that_ages_leaves_most_machines_to_the_rest():
    jobs = stream(900, 8, load=0.6)
    wide = {f"wide{n}": {"a": [{"duration": 20, "cpus": 8}], "release": 30} for n in range(40)}
    result = simulated(shaped({"a": [8]}, **wide, **jobs), "wspt")
    assert max(result.completion[name] - job["release"] for name, job in jobs.items()) < 100
    assert sum(result.completion[name] < 900 for name in wide) >= 4


def test_auto_fills_a_gap_before_it_keeps_a_host_for_a_smaller_job():
    data = shaped(
        {"a": [8]},
        running={"a": [100]},
        wide={"a": [{"duration": 10, "cpus": 8}], "release": 1},
        narrow={"a": [101], "release": 1},
    )
    assert simulated(data, "wspt").completion == {"running": 100, "wide": 110, "narrow": 211}
    assert simulated(data).completion == {"running": 100, "wide": 112, "narrow": 102}


def test_the_reserve_keeps_machines_for_short_movable_jobs():
    data = mice_and_elephants(1)
    for job in data["jobs"]:
        tasks = [task for subjob in job["subjobs"] for task in subjob["tasks"]]
        job["subjobs"] = [{"any_of": "all", "tasks": tasks}]
    kept, without = (simulated(data, reserve=reserve) for reserve in (True, False))
    assert kept.weighted_mean_flow < 0.7 * without.weighted_mean_flow
