import itertools

import numpy as np
import pytest
from pytest import approx

from sigmaq.scheduling.api import plan
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.placement.list_lpt import list_lpt
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.scheduling.problem.measures import measure
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.search import orders
from sigmaq.scheduling.search.candidates import auto_candidates, candidate_of
from sigmaq.scheduling.search.order_moves import anneal
from sigmaq.scheduling.solve import solve
from tests.library import reference
from tests.library.workloads import draw, draw_pipelines, instance_of, problem_of, workload

PLAIN = {"late": False, "extreme": False, "zeros": False, "due": False, "even": False}


def test_it_is_never_worse_than_a_named_algorithm():
    for seed in range(25):
        instance = instance_of(draw(seed, jobs=15))
        named = min(
            solve(Problem(instance), name).objective for name in ALGORITHMS if name != "auto"
        )
        for offline in (False, True):
            found = solve(
                Problem(instance), "auto", Budget(steps=2_000_000), offline=offline
            ).objective
            assert found <= named * (1 + 1e-9), seed


def test_one_order_loses_to_two():
    data = workload({"a": 2, "b": 2}, x={"a": [2], "b": [1, 1]}, y={"a": [1, 1], "b": [2]})
    for order in (["x", "y"], ["y", "x"]):
        placed = reference.list_lpt(data, {"a": order, "b": order})
        assert sum(max(placed[key][2] for key in placed if key[0] == job) for job in order) == 5
    schedule = plan(data)
    assert (schedule.objective, schedule.gap) == (4, 0)
    assert schedule.orders == {"a": ["x", "y"], "b": ["y", "x"]}


def test_it_finds_the_best_order_of_an_open_shop():
    for seed in range(10):
        data = draw(seed, jobs=6, clusters=4, machines=1, **PLAIN)
        load, costs = reference.loads(data), []
        for order in itertools.permutations(load):
            queue, ends = dict.fromkeys(reference.speeds_of(data), 0), {}
            for job in order:
                queue |= {cluster: queue[cluster] + x for cluster, x in load[job].items()}
                ends[job] = max(queue[cluster] for cluster in load[job])
            costs.append(reference.cost(data, ends))
        assert plan(data, time_limit=60).objective == approx(min(costs)), seed


def test_it_finds_the_least_weighted_tardiness():
    for seed in range(8):
        data = draw(seed, jobs=6, clusters=1, machines=2, tasks=1, **PLAIN | {"due": True})
        assert plan(data, time_limit=60).objective == approx(reference.optimum(data)), seed


def test_offline_it_packs_better_than_list_lpt_can():
    data = workload({"a": 2}, x={"a": [3, 3, 2, 2, 2]})
    assert plan(data, "cc-tspt").objective == 7
    assert plan(data).objective == 6


def test_for_workers_the_placement_is_list_lpt_on_the_orders():
    for seed in range(20):
        instance = instance_of(draw(seed, jobs=30, tasks=20), busy_seed=seed)
        solution = solve(Problem(instance), "auto", Budget(steps=500_000))
        timetable = list_lpt(instance, measure(instance), np.concatenate(solution.orders))
        assert (timetable.end == solution.end).all(), seed


@pytest.mark.parametrize("offline", [False, True])
def test_search_improves_on_the_orderings_of_a_larger_workload(offline):
    instance = instance_of(draw(5, jobs=150, clusters=4, machines=12, tasks=12, **PLAIN))
    quick, searched = (
        solve(Problem(instance), "auto", Budget(steps=n), offline=offline) for n in (0, 10**7)
    )
    assert quick.objective - searched.objective > 0.1 * (quick.objective - searched.lower_bound)


@pytest.mark.parametrize("most_saved", [10**6, 40])
def test_the_annealers_books_match_list_lpt(monkeypatch, most_saved):
    monkeypatch.setattr(orders, "MOST_SAVED", most_saved)  # so that only some states are saved
    for seed in range(30):
        instance = instance_of(draw(seed, jobs=20, late=False, extreme=False), busy_seed=seed)
        measures = measure(instance)
        layout = orders._layout(instance, measures, 10**6)
        timetable = list_lpt(instance, measures, measures.members)
        state = orders._state(instance, measures, layout, measures.members, timetable)
        anneal(instance, layout, state, measures.members, 50_000, 0.3, seed)
        completion = list_lpt(instance, measures, state.sequence).completion
        assert (state.sequence != measures.members).any()
        assert state.cost_time == approx(np.maximum(completion, instance.due)), seed


@pytest.mark.parametrize("time_limit", [0, 1])
def test_a_job_released_in_an_hour_holds_no_machine_now(time_limit):
    urgent = {"a": [10, 10], "weight": 1e6, "release": 3600}
    data = workload({"a": 2}, urgent=urgent, bulk={"a": [100] * 80})
    schedule = plan(data, time_limit=time_limit)
    reference.check(data, schedule)
    assert schedule.completion == {"urgent": 3610, "bulk": 4010}


def test_a_budget_of_steps_gives_the_same_schedule_for_the_same_seed():
    instance = instance_of(draw(5, jobs=60, tasks=12, **PLAIN))
    first, again, other = (
        solve(Problem(instance), "auto", Budget(steps=10**6), seed=seed, offline=True)
        for seed in (1, 1, 2)
    )
    assert (first.end == again.end).all() and (first.end != other.end).any()


def test_a_start_is_kept_when_nothing_quick_beats_it():
    instance = instance_of(draw(5, jobs=60, tasks=12, **PLAIN))
    searched = solve(Problem(instance), "auto", Budget(steps=10**6))
    assert solve(Problem(instance), "auto", Budget(steps=0)).objective > searched.objective
    assert (
        solve(
            Problem(instance), "auto", Budget(steps=0), starts=[np.concatenate(searched.orders)]
        ).objective
        == searched.objective
    )


@pytest.mark.parametrize("polls", [0, 3, 300])
def test_it_stops_when_told_with_a_whole_schedule(polls):
    instance, asked = instance_of(draw(5, jobs=400, tasks=12, **PLAIN)), itertools.count()
    solution = solve(
        Problem(instance), "auto", Budget(1e6, should_stop=lambda: next(asked) >= polls)
    )
    assert next(asked) < polls + 20
    assert solution.objective <= solve(Problem(instance), "cc-atspt").objective
    assert solution.guarantee is not None


@pytest.mark.parametrize("make", [draw, draw_pipelines])
def test_the_candidates_include_every_named_ordering(make):
    for seed in range(10):
        problem = problem_of(make(seed, jobs=15))
        tried = [each.sequence.tolist() for each in auto_candidates(problem, Budget(steps=10**6))]
        for name in ("cc-tspt", "cc-atspt", "wspt", "fifo", "swag"):
            assert candidate_of(problem, name).sequence.tolist() in tried, (seed, name)
