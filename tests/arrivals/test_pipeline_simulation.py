"""Pipelines in the simulator."""

import numpy as np
import pytest

from sigmaq.dispatch.state import GRADES
from sigmaq.planning.deciding import decide
from sigmaq.scheduling.placement.dispatching import Reserve, simulate_pipelines, simulate_plain
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from sigmaq.scheduling.problem.graph import Edges
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.simulation import pacing
from tests.arrivals.builders import backlog_of, mice_and_elephants, simulated, submit
from tests.library import reference
from tests.library.workloads import draw, draw_pipelines, workload

MODES = [{}, {"noise": 1.0}, {"estimates": False}, {"max_wait": 5.0}]


@pytest.mark.parametrize("seed", range(56))
def test_every_schedule_is_feasible(seed, monkeypatch):
    if seed % 3 == 0:  # arrivals are soon slotted in
        monkeypatch.setattr(pacing, "ALLOWANCE", 50_000)
    data = draw_pipelines(seed, jobs=14, late=seed % 5 > 0)
    algorithm = ALGORITHMS[seed % 7] if seed % 2 else "auto"
    result = simulated(data, algorithm, **MODES[seed // 2 % 4])
    assert reference.check_placements(data, result.placements) == result.completion


@pytest.mark.parametrize("seed", range(60))
def test_the_forecast_of_a_batch_is_what_then_happens(seed):
    data = draw_pipelines(seed, jobs=14, late=False, extreme=False)
    policy = Policy(ALGORITHMS[1 + seed % 6])
    submit(backlog := backlog_of(policy), data)
    _, finish = decide(backlog.snapshot(0.0), policy).forecast()
    assert finish.tolist() == list(simulated(data, policy.algorithm).completion.values())


def test_a_child_may_be_released_before_its_parent_or_after_its_end():
    data = workload(
        {"a": 4},
        early={"a": [1], "after": ["parent"], "release": 2},
        parent={"a": [5], "release": 10},
        meanwhile={"a": [1], "after_any": ["parent"], "release": 12},
        late={"a": [1], "after": ["parent"], "release": 30},
    )
    result = simulated(data, reserve=False)
    assert result.completion == {"early": 16, "parent": 15, "meanwhile": 16, "late": 31}
    assert result.weighted_mean_flow == (14 + 5 + 4 + 1) / 4


def test_a_parent_becomes_urgent_only_once_its_heavy_child_is_released():
    data = workload(
        {"a": 1},
        parent={"a": [3], "weight": 0},
        other={"a": [1] * 20},
        child={"a": [1], "weight": 99, "after": ["parent"], "release": 5},
    )
    assert simulated(data).completion == {"parent": 8, "other": 24, "child": 9}


def in_stages(data):
    """Each job behind a weightless stage that does all its work."""
    last = [{"cluster": "a", "tasks": [0.1]}]
    stages = [job | {"name": f"{job['name']}/map", "weight": 0} for job in data["jobs"]]
    merges = [job | {"subjobs": last, "after": [f"{job['name']}/map"]} for job in data["jobs"]]
    return data | {"jobs": stages + merges}


def test_the_reserve_keeps_machines_for_short_pipelines():
    data = in_stages(mice_and_elephants(1))
    kept, without = (simulated(data, reserve=reserve) for reserve in (True, False))
    reference.check_placements(data, kept.placements)
    assert kept.weighted_mean_flow < 0.7 * without.weighted_mean_flow


def test_a_pipeline_is_slotted_in_by_the_weight_of_its_last_job(monkeypatch):
    monkeypatch.setattr(pacing, "ALLOWANCE", 1)
    data = workload(
        {"a": 1},
        long={"a": [1] * 50},
        map={"a": [1], "weight": 0, "release": 4.5},
        merge={"a": [1], "after": ["map"], "release": 4.5},
    )
    result = simulated(data)
    assert (result.slotted, result.completion["merge"]) == (2, 7)


@pytest.mark.parametrize("seed", range(12))
def test_without_waits_one_clock_gives_what_a_clock_for_each_cluster_does(seed):
    data = draw(seed, jobs=12, machines=6, extreme=False)
    submit(backlog := backlog_of(), data)
    decision = decide(backlog.snapshot(0.0), Policy("wspt"))
    instance, rng = decision.snapshot.instance, np.random.default_rng(seed)
    sizes = np.diff(instance.first_machine)
    reserve = Reserve(
        grade=rng.integers(sizes[instance.cluster]),
        caps=np.maximum(sizes[:, None] - np.arange(GRADES), 1),
        running_grade=decision.snapshot.running_grade,
        lapses_in=20.0,
    )
    no_edges = Edges(parent=instance.job[:0], child=instance.job[:0])
    pipelines = Problem(instance, no_edges, busy_for=np.zeros_like(instance.weight))
    together = simulate_pipelines(pipelines, decision.sequence, reserve)
    np.testing.assert_equal(
        together, simulate_plain(instance, decision.measures, decision.sequence, reserve)
    )
