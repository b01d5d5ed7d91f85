"""The compiled rule for movable and wide tasks, played out."""

import math
import random

import numpy as np
import pytest

from sigmaq.dispatch.state import GRADES
from sigmaq.formats import parse_workload
from sigmaq.scheduling.orderings.ordering import sequence_of
from sigmaq.scheduling.placement import dispatching
from sigmaq.scheduling.placement.dispatching import DispatchSimulation, Reserve
from sigmaq.scheduling.problem.flatten import flatten
from sigmaq.scheduling.problem.proxy import proxy_of
from tests.arrivals.builders import draw_shaped, shaped
from tests.arrivals.slow_rule import SlowRule


def in_file_order(data):
    problem = flatten(parse_workload(data)).problem
    instance, demands = problem.instance, problem.demands
    proxy = proxy_of(instance, demands)
    jobs = np.arange(len(instance.weight))
    return instance, demands, proxy.places(sequence_of(proxy.instance, jobs))


def starts(data):
    """By job, when its tasks start: the longest first."""
    instance, demands, sequence = in_file_order(data)
    start = DispatchSimulation(instance, demands).run(sequence)[0].start
    spans = np.split(start, instance.first_task[instance.first_subjob[1:-1]])
    return {job["name"]: span.tolist() for job, span in zip(data["jobs"], spans, strict=True)}


@pytest.mark.parametrize("seed", range(40))
def test_the_kernels_follow_the_description(seed):
    rng = random.Random(seed)
    instance, demands, sequence = in_file_order(draw_shaped(seed))
    sizes = np.diff(instance.first_machine)
    reserve = Reserve(
        grade=np.array([rng.randrange(3) * (seed % 2) for _ in sequence]),
        caps=np.maximum(sizes[:, None] - 2 * np.arange(GRADES), 1),
        running_grade=np.zeros(sizes.sum(), np.int64),
        lapses_in=math.inf,
    )
    timetable, assignment = DispatchSimulation(instance, demands).run(sequence, reserve=reserve)
    held = np.split(assignment.machines, assignment.first_machine[1:-1])
    played = {
        task: (timetable.start[task], (instance.first_machine[cluster] + held[task]).tolist())
        for task, cluster in enumerate(assignment.cluster)
    }
    assert played == SlowRule(instance, demands, sequence, reserve).play()


def test_only_tasks_that_delay_no_promise_pass_a_wide_one():
    data = shaped(
        {"a": [4]},
        first={"a": [{"duration": 10, "cpus": 2}]},
        wide={"a": [{"duration": 5, "cpus": 4}]},
        long={"a": [11]},
        mixed={"a": [12, 10, 3]},
    )
    assert starts(data) == {"first": [0], "wide": [10], "long": [15], "mixed": [15, 0, 0]}


def test_a_long_task_may_use_what_a_promise_leaves_spare():
    data = shaped(
        {"a": [{"machines": 4, "gpus": 1}]},
        first={"a": [{"duration": 10, "gpus": 1}]},
        second={"a": [{"duration": 5, "gpus": 1, "cpus": 2}]},
        long={"a": [99, 99, 99]},
    )
    assert starts(data) == {"first": [0], "second": [10], "long": [0, 0, 15]}


def test_a_forecast_that_runs_out_of_comparisons_makes_no_more_promises(monkeypatch):
    monkeypatch.setattr(dispatching, "MOST_COMPARISONS", 0)
    data = shaped(
        {"a": [2]}, first={"a": [10]}, wide={"a": [{"duration": 5, "cpus": 2}]}, long={"a": [11]}
    )
    assert starts(data) == {"first": [0], "wide": [11], "long": [0]}


def test_a_proxy_keeps_movable_load_off_a_busy_site_and_counts_what_is_scarcest():
    data = shaped(
        {"a": [4], "b": [{"machines": 4, "gpus": 2}]},
        pinned={"a": [10] * 8},
        movable={"a b": [10] * 8},
        gpu={"b": [{"duration": 20, "gpus": 1}]},
    )
    proxy = proxy_of(*in_file_order(data)[:2])
    assert proxy.work == pytest.approx([80, 20, 60, 40], abs=2)
    assert proxy.instance.duration.sum() == pytest.approx(200)
