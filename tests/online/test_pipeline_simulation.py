"""Pipelines in the simulator."""

import pytest

from sigmaq.planning.deciding import decide
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from sigmaq.simulation import pacing
from tests.library import reference
from tests.library.workloads import draw_pipelines, workload
from tests.online.builders import backlog_of, simulated, submit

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
