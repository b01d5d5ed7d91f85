"""Decisions: their orders, their forecasts against real dispatch, and their bounds."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from sigmaq.backlog.backlog import Backlog
from sigmaq.dispatch.state import GRADES
from sigmaq.formats import parse_workload
from sigmaq.planning import choosing
from sigmaq.planning.deciding import decide, improve
from sigmaq.scheduling.placement import dispatching
from sigmaq.scheduling.placement.dispatching import Reserve
from sigmaq.scheduling.placement.list_lpt import list_lpt
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from sigmaq.scheduling.problem.flatten import flatten
from sigmaq.simulation.dispatcher import Dispatcher
from tests.arrivals.builders import AUTO, backlog_of, job, submit
from tests.library import reference
from tests.library.workloads import draw, workload

UNIX_TIME = 1_800_000_000.0


def dispatched(data, jobs, backlog, decision):
    """Each job's finish when machines follow the decision, looking for work every second."""
    flat = flatten(parse_workload(data))
    dispatcher, clusters = (
        Dispatcher(flat.problem.instance, flat.problem.demands),
        range(len(data["clusters"])),
    )
    subjobs = [(owner, subjob) for owner in jobs for subjob in owner.subjobs]
    releases = {subjob.key: max(owner.release, subjob.release) for owner, subjob in subjobs}
    for key in releases:
        dispatcher.enqueue(key, *backlog.queue(key), ready=False)
    dispatcher.publish(decision)
    now, ends, finish = 0, {}, {}
    while any(map(dispatcher.waiting, clusters)):
        for key in [key for key, release in releases.items() if release <= now]:
            dispatcher.make_ready(key)
            del releases[key]
        for machine in [machine for machine, end in ends.items() if end <= now]:
            dispatcher.free(machine, 1)
            del ends[machine]
        for cluster in clusters:
            for machine, key, task in dispatcher.serve([cluster], now):
                dispatcher.idle[cluster] -= 1
                owner, subjob = subjobs[key]
                work = subjob.durations[dispatcher.positions[task]]
                ends[machine] = now + work / dispatcher.machines[machine].speed
                finish[owner.key] = max(finish.get(owner.key, 0), ends[machine])
        now = min([*ends.values(), math.floor(now) + 1])
    return [finish[each.key] for each in jobs]


@pytest.mark.parametrize("seed", range(120))
def test_the_forecast_is_what_dispatch_does_with_releases_and_caps(seed):
    data = draw(seed, machines=6, mixed=seed % 2, extreme=False, zeros=False)
    rng, backlog = random.Random(seed), Backlog()
    jobs = submit(backlog, data)
    decision = decide(snapshot := backlog.snapshot(0.0), AUTO)
    if seed % 3:
        sizes = np.diff(snapshot.instance.first_machine)
        caps = np.array([[max(size - grade, 1) for grade in range(GRADES)] for size in sizes])
        grades = np.array([rng.randrange(sizes[cluster]) for cluster in snapshot.instance.cluster])
        reserve = Reserve(grades, caps, snapshot.running_grade, math.inf)
        decision = replace(decision, reserve=reserve)
    assert decision.forecast()[1].tolist() == dispatched(data, jobs, backlog, decision)


@pytest.mark.parametrize("seed", range(40))
def test_dispatch_is_list_lpt_for_a_batch_on_mixed_speeds(seed):
    """Which is what lets a forecast take List-LPT as a shortcut."""
    data, backlog = draw(seed, mixed=True, late=False, extreme=False, zeros=False), Backlog()
    for cluster in data["clusters"]:  # powers of two, so that ties are exact
        cluster["speeds"] = [4 if speed == 3 else speed for speed in cluster["speeds"]]
    jobs = submit(backlog, data)
    decision = decide(backlog.snapshot(0.0), AUTO)
    orders = {name: [f"j{key}" for key in order.jobs] for name, order in decision.clusters.items()}
    placed = reference.list_lpt(data, orders).items()
    ends = [max(end for task, (*_, end) in placed if task[0] == f"j{j.key}") for j in jobs]
    assert dispatched(data, jobs, backlog, decision) == ends == decision.forecast()[1].tolist()


@pytest.mark.parametrize("seed", range(40))
def test_the_shortcut_holds_while_machines_are_busy(seed):
    data, backlog = draw(seed, mixed=seed % 2, late=False, extreme=False, zeros=False), Backlog()
    submit(backlog, data)
    decision, rng = decide(backlog.snapshot(0.0), AUTO), np.random.default_rng(seed)
    instance = decision.snapshot.instance
    busy = instance._replace(
        free_at=rng.uniform(0, 5, len(instance.speed)), duration=instance.duration * math.pi
    )
    ordered = busy, decision.measures, decision.sequence
    played = dispatching.simulate_plain(*ordered, reserve=None)
    assert played.completion.tolist() == list_lpt(*ordered).completion.tolist()


@pytest.mark.parametrize("seed", range(28))
def test_bounds_are_below_the_optimum(seed):
    data = draw(seed, jobs=3, clusters=2, machines=2, tasks=2, extreme=False)
    policy, backlog = Policy(ALGORITHMS[seed % len(ALGORITHMS)]), Backlog()
    submit(backlog, data, at=UNIX_TIME)
    optimum = reference.optimum(data) * (1 + 1e-9)
    decision = decide(backlog.snapshot(UNIX_TIME), policy)
    assert decision.lower_bound <= optimum
    assert decision.objective <= (decision.guarantee or 1e9) * optimum
    assert decide(backlog.snapshot(UNIX_TIME + 3), policy).batch_bound(0) <= optimum


def test_a_batch_is_bounded_apart_from_the_others_and_from_its_own_submission():
    backlog = backlog_of(a=1)
    backlog.add([job(1, a=[100.0])])
    backlog.add([job(2, batch=2, at=7.0, a=[2.0]), job(3, batch=2, at=7.0, a=[3.0])])
    backlog.add([job(4, at=8.0, weight=2, release=5.0, a=[1.0])])
    decision = decide(backlog.snapshot(9.0), AUTO)
    assert [decision.batch_bound(batch) for batch in (1, 2, 4)] == pytest.approx([100, 7, 12])
    assert decision.guarantee is None


def test_forecasts_cover_running_tasks_offline_clusters_and_gaps_in_machine_indices():
    backlog = backlog_of(idle=2)
    backlog.set_machines("a", {3: 2.0, 7: 1.0}, online=True)
    backlog.set_machines("down", {0: 1.0}, online=False)
    backlog.add([job(1, a=[8.0]), job(2, a=[20.0]), job(3, down=[1.0]), job(4, unheard=[1.0])])
    backlog.started(10, 0, "a", [3], 100.0)
    decision = decide(backlog.snapshot(101.0), AUTO)
    keys, finish = decision.forecast()
    np.testing.assert_equal(
        dict(zip(keys, finish, strict=True)), {1: 104, 2: 114, 3: np.nan, 4: np.nan}
    )
    assert decision.upcoming("a", 5) == [(2, 3, 104, 114, (), 20)]
    assert decision.clusters["a"].finish.tolist() == [114]
    assert (decision.upcoming("idle", 5), decision.clusters["idle"].caps) == ([], [2])

    backlog.set_machines("a", {7: 1.0}, online=True)  # the running task's machine has left
    assert decide(backlog.snapshot(101.0), AUTO).upcoming("a", 5) == [(2, 7, 101, 121, (), 20)]


def test_a_long_forecast_stops_leaving_tasks_to_faster_machines(monkeypatch):
    backlog = backlog_of(a=[8.0, 1.0])
    backlog.add([job(1, release=1.0, a=[8.0, 8.0]), job(2, release=10.0, a=[8.0, 8.0])])
    assert decide(backlog.snapshot(0.0), Policy("fifo")).forecast()[1].tolist() == [3, 12]
    monkeypatch.setattr(dispatching, "_comparisons", lambda state: 1)
    assert decide(backlog.snapshot(0.0), Policy("fifo")).forecast()[1].tolist() == [3, 18]


def test_a_job_released_later_holds_no_machine_now():
    backlog = backlog_of(a=1)
    backlog.add([job(1, weight=1000, release=3600.0, a=[1.0]), job(2, a=[5.0])])
    decision = decide(backlog.snapshot(0.0), Policy("wspt"))
    assert decision.clusters["a"].jobs.tolist() == [1, 2]
    assert decision.forecast()[1].tolist() == [3601, 5]


def test_a_better_plan_is_found_and_then_kept(monkeypatch):
    data = workload({"a": 2, "b": 2}, j0={"a": [2], "b": [1, 1]}, j1={"a": [1, 1], "b": [2]})
    backlog = backlog_of(a=2, b=2)
    for key, each in enumerate(data["jobs"]):
        backlog.add([job(key, batch=0, **{s["cluster"]: s["tasks"] for s in each["subjobs"]})])
    quick = decide(snapshot := backlog.snapshot(0.0), AUTO)
    better = improve(snapshot, AUTO, quick, None, steps=500_000)
    assert (quick.objective, better.objective) == (5, 4)
    assert improve(snapshot, AUTO, better, None, steps=500_000) is None
    assert improve(snapshot, Policy("cc-tspt"), quick, 1.0) is None

    backlog.add([job(2, a=[50.0])])
    assert decide(backlog.snapshot(0.0), AUTO, [quick, better]).objective == 4 + 52

    monkeypatch.setattr(choosing, "JUDGED_TASKS", 1)  # as in a vast backlog
    backlog.add([job(3, b=[50.0])])
    assert not decide(backlog.snapshot(0.0), AUTO, [better]).searched
    assert decide(backlog.snapshot(0.0), AUTO, [better]).searched


def test_forecasts_count_running_tasks_against_the_caps():
    backlog = backlog_of(a=4)
    for key in range(10):
        backlog.add([job(key, at=key, a=[0.1])])
        backlog.remove(key)
    backlog.add([job(10, at=10.0, a=[5.0] * 4)])
    decision = decide(backlog.snapshot(10.0), AUTO)
    backlog.adopt(decision.grades(), decision.statement)
    assert (decision.clusters["a"].caps, decision.clusters["a"].grades.tolist()) == ([4, 3], [1])
    for machine in range(3):
        backlog.started(100, machine, "a", [machine], 10.0)
    decision = decide(backlog.snapshot(10.0), AUTO)
    assert decision.reserve.lapses_in > 0
    assert decision.forecast()[1].tolist() == pytest.approx([15 + decision.reserve.lapses_in])
