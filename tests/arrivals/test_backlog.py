"""The bookkeeping, and what it learns about durations."""

import random

import numpy as np
import pytest

from sigmaq.backlog import history, tables
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.scheduling.policy import Policy
from tests.arrivals.builders import backlog_of, job


def pending(snapshot):
    """Estimates of the pending tasks, by subjob."""
    parts = np.split(snapshot.instance.duration, snapshot.instance.first_task[1:])
    return {int(key): part.tolist() for key, part in zip(snapshot.subjob_keys, parts, strict=False)}


def run(backlog, subjob, position, start, end, machine=0):
    backlog.started(subjob, position, "a", [machine], start)
    backlog.finished(subjob, position, end)


def test_tasks_go_out_longest_first_and_ties_in_file_order():
    backlog = backlog_of(a=1)
    backlog.add([job(1, a=[2.0, 5.0, 2.0, 0.0, 5.0])])
    assert list(map(list, backlog.queue(10))) == [[1, 4, 0, 2, 3], [5, 5, 2, 2, 0]]


@pytest.mark.parametrize("seed", range(5))
def test_snapshots_follow_any_run_of_events(seed, monkeypatch):
    monkeypatch.setattr(tables, "SPARE_ROWS", 0)  # so that rows are swept under running tasks
    rng, backlog, lengths, waiting, running = random.Random(seed), backlog_of(a=1), {}, set(), set()
    for key in range(1, 400):
        event = rng.choice(["add", "start", "start", "return", "drop", "remove"])
        if event == "add":
            lengths[key] = [float(rng.randint(1, 50)) for _ in range(rng.randint(1, 5))]
            backlog.add([job(key, kind=f"k{key % 7}", a=lengths[key])])
            waiting |= {(key, position) for position in range(len(lengths[key]))}
        elif event == "start" and waiting:
            waiting.remove(task := rng.choice(sorted(waiting)))
            running.add(task)
            backlog.started(10 * task[0], task[1], "a", [key], 0.0)
        elif event == "return" and running:
            running.remove(task := rng.choice(sorted(running)))
            waiting.add(task)
            backlog.returned(10 * task[0], task[1])
        elif event == "drop" and waiting | running:
            task = rng.choice(sorted(waiting | running))
            waiting, running = waiting - {task}, running - {task}
            backlog.dropped(10 * task[0], task[1])
        elif event == "remove" and len(lengths) > 3:
            del lengths[gone := rng.choice(sorted(lengths))]
            waiting, running = ({t for t in ts if t[0] != gone} for ts in (waiting, running))
            backlog.remove(gone)

        def of(tasks, key):
            return sorted((lengths[key][n] for owner, n in tasks if owner == key), reverse=True)

        snapshot = backlog.snapshot(0.0)
        assert pending(snapshot) == {10 * key: of(waiting, key) for key, _ in waiting}
        assert snapshot.jobs.key.tolist() == list(lengths)
        assert snapshot.jobs.busy_for.tolist() == [max([0, *of(running, key)]) for key in lengths]


def test_memory_does_not_grow_with_finished_work(monkeypatch):
    monkeypatch.setattr(history, "CAPACITY", 100)
    backlog = backlog_of(a=1)
    for key in range(3000):
        backlog.add([job(key, at=key, kind=f"command {key}", a=[1.0])])
        run(backlog, 10 * key, 0, key, key + 1)
        backlog.remove(key)
    kept = backlog._tables
    assert max(len(kept.tasks.base), len(kept.kinds.level)) <= tables.SPARE_ROWS + 1
    assert len(backlog.history._sums) == 100


def test_a_task_without_a_duration_is_estimated_from_its_subjob_then_from_history():
    backlog = backlog_of(a=[2.0])
    backlog.history.remember("report", None, 30.0)
    backlog.add([job(1, kind="report", a=[None] * 3)])
    assert pending(backlog.snapshot(0.0)) == {10: pytest.approx([30] * 3)}
    run(backlog, 10, 0, 0.0, 4.0)  # 8 s at speed 1
    assert pending(backlog.snapshot(4.0)) == {10: pytest.approx([8] * 2, rel=0.01)}


def test_jobs_already_queued_learn_from_others_of_their_kind():
    backlog = backlog_of(a=1)
    backlog.history.remember("other", None, 2.0)
    backlog.add([job(1, kind="zip", a=[None]), job(2, kind="zip", a=[None])])
    backlog.add([job(3, kind="other", a=[None])])
    backlog.snapshot(0.0)
    run(backlog, 10, 0, 0.0, 50.0)
    assert backlog.replan_due(50.0)
    assert pending(backlog.snapshot(50.0)) == {20: [pytest.approx(50)], 30: [pytest.approx(2)]}


def test_tasks_of_several_kinds_in_one_subjob_are_each_estimated():
    backlog = backlog_of(a=1)
    backlog.history.remember("slow", None, 90.0)
    backlog.history.remember("doubled", 5.0, 10.0)
    mixed = NewSubjob(10, ("a",), 0.0, [15.0, None, None], ["doubled", "slow", "new"])
    backlog.add([NewJob(1, 1, 1.0, 0.0, 0.0, None, [mixed])])
    assert list(map(list, backlog.queue(10))) == [[1, 2, 0], [90, 60, 30]]


def test_stated_estimates_are_corrected_across_the_job_but_no_further():
    backlog = backlog_of(a=1, b=1)
    backlog.add([job(1, a=[10.0, 4.0], b=[6.0]), job(2, a=[10.0])])
    backlog.snapshot(0.0)
    run(backlog, 10, 0, 0.0, 30.0)
    assert backlog.replan_due(30.0)
    near = {10: pytest.approx([12], rel=0.05), 11: pytest.approx([18], rel=0.05), 20: [10]}
    assert pending(backlog.snapshot(30.0)) == near
    assert not backlog.replan_due(40.0)


def test_a_task_that_overruns_raises_estimates_before_it_ends():
    backlog = backlog_of(a=1)
    backlog.add([job(1, a=[10.0, 10.0])])
    backlog.snapshot(0.0)
    backlog.started(10, 0, "a", [0], 0.0)
    assert not backlog.replan_due(12.0)
    assert backlog.replan_due(100.0)
    snapshot = backlog.snapshot(100.0)
    assert pending(snapshot)[10][0] > 100 and snapshot.instance.free_at[0] > 0
    assert not backlog.replan_due(110.0)


@pytest.mark.parametrize(
    ("stated", "real", "most"),
    [(1.0, 1.02, 0), (0.0, 0.002, 0), (0.001, 0.004, 1), (None, 0.002, 1)],
)
def test_overheads_do_not_keep_causing_plans(stated, real, most):
    backlog, plans = backlog_of(a=1), 0
    backlog.add([job(1, a=[stated] * 3000)])
    backlog.snapshot(0.0)
    for position in range(3000):
        run(backlog, 10, position, position * real, now := (position + 1) * real)
        if backlog.replan_due(now):
            plans += 1
            backlog.snapshot(now)
    assert plans <= most


def test_a_plan_is_due_once_for_a_job_that_has_waited_too_long():
    backlog = backlog_of(Policy("wspt", max_wait=60), a=1)
    backlog.add([job(1, at=5.0, a=[1.0])])
    backlog.snapshot(5.0)
    assert (backlog.replan_due(64.9), backlog.replan_due(65.0)) == (False, True)
    backlog.snapshot(65.0)
    assert not backlog.replan_due(1e9)


@pytest.mark.parametrize("durations", [[2.0, 5.0, 1.0], [None, 5.0, 1.0], [3.0, 3.0, 3.0]])
def test_a_copy_plans_counted_tasks_as_if_listed_and_leaves_the_original_alone(durations):
    original = Backlog()
    original.set_machines("a", {0: 1.0, 1: 2.0}, online=True)
    original.history.remember("y", 1.0, 7.0)
    original.add([NewJob(1, 1, 1.0, 0.0, 0.0, None, [NewSubjob(10, ("a",), 0.0, [4.0, 9.0])])])
    original.started(10, 1, "a", [0], 0.0)
    kinds, counts = ["x", "y", "x"], [3, 1, 2]
    counted = NewSubjob(20, ("a",), 0.0, durations, kinds, counts=counts)
    places = [place for place, count in enumerate(counts) for _ in range(count)]
    listed = NewSubjob(20, ("a",), 0.0, [durations[n] for n in places], [kinds[n] for n in places])

    twin = original.copy_for_planning(parents=[1])
    twin.add([NewJob(2, 2, 1.0, 0.0, 0.0, None, [counted], parents=[1])])
    assert original.survey(1.0).jobs.key.tolist() == [1]
    original.add([NewJob(2, 2, 1.0, 0.0, 0.0, None, [listed], parents=[1])])
    copied, own = twin.survey(1.0), original.survey(1.0)
    assert copied.pending.duration.tolist() == pytest.approx(own.pending.duration.tolist())
    assert copied.pending.free_at.tolist() == own.pending.free_at.tolist()
    assert copied.edges.child.tolist() == [1]


def test_it_notes_each_task_that_starts_before_a_longer_one():
    backlog = Backlog()
    backlog.set_machines("a", dict.fromkeys(range(4), 1.0), online=True)
    subjob = NewSubjob(10, ("a",), 0.0, [3600.0, 1.0, 1.0, 1.0])
    backlog.add([NewJob(1, 1, 1.0, 0.0, 0.0, None, [subjob])])
    for position, out_of_turn in [(3, True), (2, True), (0, False), (1, False)]:
        backlog.snapshot(0.0)
        backlog.started(10, position, "a", [position], 0.0)
        assert backlog.out_of_turn == out_of_turn
