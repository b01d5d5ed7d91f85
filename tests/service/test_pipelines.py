"""Pipelines and parcels on real workers, as users submit them."""

import json
import os
from textwrap import dedent

import pytest

from sigmaq import Client
from tests.harness.deployment import TOKEN, job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

WORDS = """
    from collections import Counter

    def count(text):
        return Counter(text.split())

    def merge(counts):
        return [counts, sum(map(Counter, counts), Counter())]
"""
PIPELINE = """
    jobs:
      - name: merge
        files: [words.py]
        subjobs: [{cluster: eu, tasks: [{call: "words:merge", inputs: {counts: count}}]}]
      - name: count
        weight: 0
        files: [words.py]
        subjobs:
          - {cluster: us, tasks: [{call: "words:count", args: [a b]}]}
          - cluster: eu
            tasks:
              - {call: "words:count", args: [b], duration: 0.001}
              - {call: "words:count", args: [c c], duration: 1}
"""


def client_of(deployment):
    return Client(deployment.coordinator.url, TOKEN)


def succeeds(deployment, *arguments):
    done = deployment.cli(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.usefixtures("database_url")
def test_a_map_and_merge_with_code_that_no_site_has(deployment, tmp_path_factory):
    deployment.start()
    for cluster in ("eu", "us"):
        deployment.start_worker(cluster, 2, "--allow-module", "*")
    laptop = tmp_path_factory.mktemp("laptop")
    (laptop / "words.py").write_text(dedent(WORDS))
    (laptop / "work.yaml").write_text(dedent(PIPELINE))
    with client_of(deployment) as client:
        batch = client.submit(laptop / "work.yaml")
        client.wait(batch, timeout=60)
        (merged,) = client.results(batch.jobs["merge"])
    assert merged.result == [[{"a": 1, "b": 1}, {"b": 1}, {"c": 2}], {"a": 1, "b": 2, "c": 2}]
    assert deployment.sql("SELECT job_id, parent_id FROM job_dependencies") == [(1, 2)]
    assert deployment.value("SELECT count(*) FROM parcels") == 1
    graph = deployment.get("/v1/batches/1/graph")
    assert graph["edges"] == [{"job_id": 1, "parent_id": 2, "needs_success": True}]


@pytest.mark.long
def test_commands_pass_results_on_and_a_retry_brings_the_pipeline_back(
    deployment, tmp_path_factory
):
    deployment.start(eu=2)
    script = tmp_path_factory.mktemp("laptop") / "double it.sh"
    script.write_text('#!/bin/sh\n[ -e mended ] && echo $((2 * $1)) > "$SIGMAQ_RESULT"\n')
    doubling = ["--file", script, "--", script.name, "$SIGMAQ_TASK_INDEX"]
    succeeds(deployment, "submit", "--name", "double", "--on", "eu=3", *doubling)
    merging = ["--", "cp", "$SIGMAQ_INPUTS/all.json", "$SIGMAQ_RESULT"]
    succeeds(deployment, "submit", "--on", "eu", "--input", "all=last", *merging)
    succeeds(deployment, "submit", "--on", "eu", "--after-any", "1-2", "--wait", "--", "true")
    waited = deployment.cli("wait", 2)
    assert waited.returncode == 1
    assert "was cancelled, because job 1 (double) failed: task" in waited.stderr

    (deployment.folder / "mended").touch()
    assert "and 1 job that needed it" in succeeds(deployment, "retry", "1-2")
    deployment.wait_for_state(5, "succeeded")
    assert deployment.get("/v1/jobs/5/results")["results"][0]["result"] == [0, 2, 4]
    assert "4 (double, succeeded)" in succeeds(deployment, "status", 5)


@pytest.mark.long
def test_a_waiting_job_says_what_holds_up_its_parents(deployment):
    deployment.start(eu=1)
    waiting = [job("b", eu=[counted()]) | {"after": ["a"]}, job("c", eu=[0.0]) | {"after": ["b"]}]
    *_, last = deployment.submit(
        job("a", us=[gated()]), *waiting, clusters=[{"name": "us", "machines": 1}]
    )
    (other,) = deployment.submit(job(eu=[0.0]))
    deployment.wait_for_state(other, "succeeded")
    explained = deployment.get(f"/v1/jobs/{last}/explain")
    assert explained["sites"][0]["reason"] == "waiting"
    assert explained["summary"].startswith("it waits for job 2 (b); us: the cluster has no workers")
    assert explained["predicted_finish_at"] is None
    assert "us: the cluster" in deployment.get("/v1/progress", ids=last)["obstacles"][0]

    deployment.start_worker("us", 1)

    def predicted():
        return [deployment.get(f"/v1/jobs/{id}")["predicted_finish_at"] for id in (1, 2, 3)]

    wait_for(lambda: all(times := predicted()) and times == sorted(times))
    assert deployment.get(f"/v1/jobs/{last}/explain")["sites"][0]["predicted_finish_at"]
    deployment.post("/v1/jobs/1/cancel")
    assert deployment.get(f"/v1/jobs/{last}")["error"] == "job 1 (a) was cancelled"
    deployment.wait_until_settled()


@pytest.mark.long
def test_a_parcel_reaches_each_worker_that_needs_it_once(deployment):
    deployment.start()
    wishes = {}
    for cluster in ("eu", "us"):
        link, wishes[cluster] = deployment.start_proxy(), set()
        link.on_request = lambda data, seen=wishes[cluster]: seen.update(
            line for line in data.split(b"\r\n") if line.startswith(b"sigmaq:piece:")
        )
        deployment.start_worker(cluster, 4, redis=link.url)
    (data := deployment.folder / "data.bin").write_bytes(os.urandom(5 * 2**19))
    task = {"command": 'cmp data.bin "$SIGMAQ_FILES/data.bin"', "count": 8}
    with client_of(deployment) as client:
        for _ in range(2):
            client.wait(
                client.submit(job(eu=[task], us=[0.0]) | {"files": [str(data)]}), timeout=60
            )
    assert (len(wishes["eu"]), len(wishes["us"])) == (3, 0)


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_large_inputs_and_arguments_outlast_faults(deployment):
    deployment.start()
    link = deployment.start_proxy()
    worker = deployment.start_worker("eu", 1, redis=link.url)
    faults = [lambda: deployment.redis.call("FLUSHALL"), deployment.coordinator.kill]

    def break_something(data):
        if b"BLPOP" in data and b":1\r\n" in data and faults:
            faults.pop(0)()
            return "lose"
        return None

    link.on_request = break_something
    parts = job("parts", eu=[{"call": "chores:filler", "args": [900_000], "count": 4}])
    sums = [
        {"call": "chores:total_length", "inputs": {"parts": "parts"}, "timeout": 5},
        {"call": "chores:total_length", "args": [["x" * 90_000] * 20]},
    ]
    _, child = deployment.submit(parts, job("sums", eu=sums))
    wait_for(lambda: not faults and not deployment.coordinator.running, 60)
    deployment.coordinator.start().wait_until_ready()
    deployment.wait_for_state(child, "succeeded", 60)
    results = deployment.get(f"/v1/jobs/{child}/results")["results"]
    assert [each["result"] for each in results] == [3_600_000, 1_800_000]
    assert deployment.attempts(child) == ["succeeded"] * 2
    assert len(lines(deployment.folder)) == 4 and worker.running


def test_a_coordinator_reads_no_path_from_a_request(deployment):
    deployment.start(eu=1)
    (secret := deployment.folder / "secret").touch()
    body = {"jobs": [job(eu=[counted()]) | {"files": [str(secret)]}]}
    refused = deployment.coordinator.http.post("/v1/batches", json=body)
    assert refused.status_code == 422 and "reads no paths" in refused.json()["detail"]
    assert deployment.value("SELECT count(*) FROM jobs") == 0


@pytest.mark.long
def test_run_replays_a_pipeline_whose_child_is_released_first(deployment):
    deployment.start()
    jobs = [
        job("child", eu=[{"command": "cp $SIGMAQ_INPUTS/x.json got", "inputs": {"x": "parent"}}]),
        job("parent", eu=[{"command": "echo 7 > $SIGMAQ_RESULT"}], release=0.2),
        job("last", eu=[0.01], release=0.4) | {"after": ["child"]},
    ]
    (deployment.folder / "work.json").write_text(json.dumps({"jobs": jobs}))
    succeeds(deployment, "run", "work.json", "--cluster", "eu=1", "--replay")
    assert (deployment.folder / "got").read_text() == "[7]"
