import numpy as np
import pytest

from sigmaq.scheduling.api import plan
from tests.library import reference
from tests.library.workloads import draw, workload


def placed(schedule):
    return {placement[:3]: placement[3:] for placement in schedule.placements}


@pytest.mark.parametrize("algorithm", ["fifo", "cc-tspt", "cc-lp"])
def test_placement_is_list_lpt_on_the_orders(algorithm):
    for seed in range(100):
        data = draw(seed, machines=11, tasks=14)
        schedule = plan(data, algorithm)
        assert placed(schedule) == reference.list_lpt(data, schedule.orders), seed


def test_a_task_waits_for_a_fast_machine_that_ends_it_sooner():
    schedule = plan(workload({"a": [1, 4]}, x={"a": [8, 1, 8]}), "fifo")
    assert [p[3:] for p in schedule.placements] == [(1, 0, 2), (0, 0, 1), (1, 2, 4)]


def test_ties_go_to_the_faster_machine_then_the_lower_index():
    schedule = plan(workload({"a": [1, 2, 2]}, x={"a": [2, 2, 2, 2, 2]}), "fifo")
    assert [placement.machine for placement in schedule.placements] == [1, 2, 1, 2, 0]


def test_task_indices_count_repeats_in_file_order():
    data = workload({"a": 1}, x={"a": [1, {"duration": 2, "count": 2}, 3]})
    spans = [(p.task, p.start, p.end) for p in plan(data, "fifo").placements]
    assert spans == [(0, 7, 8), (1, 3, 5), (2, 5, 7), (3, 0, 3)]


def test_the_list_lpt_lemma():
    for seed in range(150):
        data = draw(seed, tasks=10)
        schedule, subjobs = plan(data, "fifo"), reference.subjobs_of(data)
        for cluster, speeds in reference.speeds_of(data).items():
            work = latest = 0
            for job in schedule.orders[cluster]:
                tasks, release = subjobs[job, cluster]
                work, latest = work + sum(tasks), max(latest, release)
                limit = latest + max(tasks) / np.mean(speeds) + (work - max(tasks)) / sum(speeds)
                end = max(p.end for p in schedule.placements if p[:2] == (job, cluster))
                assert end <= limit * (1 + 1e-12), seed
