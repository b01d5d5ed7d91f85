"""Inputs that refer to their parents' stored results, on both databases."""

import json
import random
import tracemalloc

import pytest

from sigmaq import limits
from sigmaq_db import parcels, results
from sigmaq_workers.protocol.messages import Start
from tests.harness.deployment import job
from tests.store.record import T0
from tests.store.test_pipelines import CALL, Pipelines, step

LARGE = [letter * 900_000 for letter in "abcdef"]


def test_large_results_are_neither_stored_again_nor_read_by_the_collector(database):
    children = [step(f"child {n}", inputs={"x": "parent"}) for n in range(2)]
    record = Pipelines(database, step("parent", count=len(LARGE)), *children)
    record.run(1, *LARGE)
    assert record.ready() == []
    record.index()
    assert record.ready() == ["child 0", "child 1"]
    assert record.input(2, "x") == record.input(3, "x") == LARGE
    (late,) = record.submit(step("late", inputs={"x": 1}))
    assert record.given(late) == record.given(2)
    assert record.sql("SELECT * FROM parcels") == []

    (stranger,) = record.submit(step("stranger"))
    digest = record.given(2)["x"]
    with database.read() as connection:
        assert parcels.piece(connection, "us", 2, digest, 0) is None
        assert parcels.piece(connection, "eu", stranger, digest, 0) is None
        assert parcels.piece(connection, "eu", 2, digest, 99) is None


def test_indexing_holds_little_of_a_list(database):
    record = Pipelines(database, step("parent", count=30), step("child", inputs={"x": "parent"}))
    record.run(1, *LARGE * 5)
    tracemalloc.start()
    try:
        record.index()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert record.ready() == ["child"]
    assert peak < 8_000_000


def test_inputs_past_the_limit_in_all_fail_with_both_sizes(database, monkeypatch):
    record = Pipelines(database, step("a", count=len(LARGE)), step("b"))
    record.run(1, *LARGE)
    record.run(2, "b")
    size = len(json.dumps(LARGE, separators=",:"))
    monkeypatch.setattr(limits, "MAX_INPUT_BYTES", size)
    greedy, below, _ = record.submit(
        step("greedy", inputs={"y": 2, "x": 1}),
        step("below", "greedy"),
        step("within", inputs={"x": 1}),
    )
    record.index()
    ((state, error),) = record.sql(f"SELECT state, error FROM jobs WHERE id = {greedy}")
    assert state == "failed"
    assert f"have {size + 5:,} bytes" in error and f"limit of {size:,}" in error
    assert "the input x" in error
    assert record.sql(f"SELECT cancelled_by FROM jobs WHERE id = {below}") == [(greedy,)]
    assert record.ready() == ["within"]


@pytest.mark.parametrize("seed", range(3))
def test_pieces_join_up_whatever_the_sizes_and_retries(database, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(results, "PIECE_BYTES", rng.randint(200, 900))
    for name, value in [("_RESULTS_IN_A_PIECE", 4), ("_PAGE", 3), ("_SHORT_RESULT_BYTES", 100)]:
        monkeypatch.setattr(results, name, value)
    values = [rng.choice([None, n, "é" * rng.randint(0, 300)]) for n in range(40)]
    record = Pipelines(database, step("parent", count=40), step("child", inputs={"x": "parent"}))
    failed = set(rng.sample(range(40), 15))
    record.run(1, *(... if task in failed else value for task, value in enumerate(values)))
    again = record.retry(1)
    record.run(again["parent"], *(values[task] for task in sorted(failed)))
    assert record.given(again["child"])["x"].startswith("sha256:")
    assert record.input(again["child"], "x") == values


def test_a_failed_child_keeps_its_inputs_for_as_long_as_it_can_be_retried(database):
    record = Pipelines(database, step("parent"))
    record.run(1, "x" * 5000)
    child, running = record.submit(step("child", inputs={"x": 1}), step("running"))
    record.run(child, ...)
    assert record.prune() == 0
    (again,) = record.retry(child).values()
    assert record.input(again, "x") == ["x" * 5000]
    record.run(again)
    record.run(running)
    assert record.prune() == 4


def test_many_small_inputs_travel_as_one_parcel(database):
    record = Pipelines(database, step("parent"))
    record.run(1, "x" * 1000)
    inputs = {f"input_{n}": 1 for n in range(100)}
    (child,) = record.submit(job("child", eu=[CALL | {"inputs": inputs}]))
    (action,) = record.ledger.jobs[child].record.subjobs[0].actions
    assert len(action.spec) < 200
    given = json.loads(record.fetch(child, json.loads(action.spec)["parcelled"]["given"]))
    assert given == dict.fromkeys(inputs, json.dumps(["x" * 1000]))


def test_a_parent_of_many_subjobs_is_not_read_by_the_collector(database):
    parent = {"name": "parent", "subjobs": [{"any_of": ["eu"], "tasks": [CALL]}] * 600}
    record = Pipelines(database, parent, step("child", inputs={"x": "parent"}))
    for subjob in list(record.ledger.jobs[1].record.subjobs):
        record.end(Start(subjob.id, 0, 1, 0, T0), T0, result=str(subjob.position))
    record.commit()
    assert record.ready() == []
    record.index()
    assert record.input(2, "x") == list(range(600))
