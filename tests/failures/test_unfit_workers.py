"""A worker's fault is not the task's."""

import json
import sys

import pytest

from tests.harness.deployment import TOKEN, job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

NAP = {"call": "chores:nap", "args": [0.1]}
NO_MODULES = {"PYTHONPATH": ""}


def start(deployment, **workers):
    """Each worker of `eu` is a size, then its flags, then its environment."""
    deployment.start()
    started = {
        name: deployment.start_worker(
            "eu", size, "--name", name, *flags, env=env, allow=False, wait=False
        )
        for name, (size, flags, env) in workers.items()
    }
    sizes = [size if isinstance(size, int) else len(size) for size, _, _ in workers.values()]
    deployment.wait_for_machines("eu", sum(sizes))
    return started


def runs(deployment, id):
    query = "SELECT worker, state, count(*) FROM task_runs WHERE job_id = :id GROUP BY 1, 2"
    return {(worker, state): count for worker, state, count in deployment.sql(query, id=id)}


def listed(deployment):
    return {each["name"]: each for each in deployment.get("/v1/clusters")["clusters"][0]["workers"]}


ALL = ["--allow-commands", "--allow-module", "chores"]


@pytest.mark.usefixtures("database_url")
def test_tasks_move_on_from_a_worker_that_cannot_start_them(deployment):
    tools = deployment.folder / "tools"
    tools.mkdir()
    (tools / "tool").symlink_to("/bin/sleep")
    good = {"PATH": f"{tools}:/usr/bin:/bin"}
    start(deployment, good=(3, ALL, good), bad=(1, ALL, NO_MODULES))
    for task in [NAP, {"command": ["tool", "0.1"]}, {"command": "tool 0.1"}]:
        (id,) = deployment.submit(job(eu=[task | {"count": 15}]))
        deployment.wait_for_state(id, "succeeded")
        assert runs(deployment, id)["good", "succeeded"] == 15
    assert 0 < runs(deployment, 1)["bad", "failed"] < 10
    assert deployment.value("SELECT count(*) FROM attempts WHERE charged") == 0
    assert "bad last failed at" in deployment.cli("workers").stdout
    assert listed(deployment)["good"]["recent_failures"] == 0

    (nowhere,) = deployment.submit(job(eu=[{"call": "chores.absent:f", "count": 5}]))
    deployment.wait_for_state(nowhere, "failed")
    failed = deployment.get(f"/v1/jobs/{nowhere}")
    assert failed["tasks_failed"] == 5
    assert "chores" in failed["error"] and failed["error"].endswith(
        ("(worker good)", "(worker bad)")
    )


def test_tasks_go_only_to_workers_that_allow_them(deployment):
    """Also where the slow worker would leave them to the fast one, and behind a long backlog."""
    start(
        deployment,
        shell=([8.0], ["--allow-commands"], {}),
        python=(1, ["--allow-module", "chores"], {}),
    )
    calls = {"call": "chores:nothing", "count": 20, "duration": 0.5}
    (mixed,) = deployment.submit(job(eu=[gated(count=5000), calls], weight=1e9))
    (behind,) = deployment.submit(job(eu=[calls], weight=0))
    deployment.wait_for_state(behind, "succeeded")
    assert runs(deployment, mixed) == {("shell", "running"): 1, ("python", "succeeded"): 20}
    assert runs(deployment, behind) == {("python", "succeeded"): 20}

    (waiting,) = deployment.submit(job(eu=[counted()]))
    (site,) = deployment.get(f"/v1/jobs/{waiting}/explain")["sites"]
    assert site["reason"] == "unfit" and "with --allow-commands (worker python)" in site["detail"]


@pytest.mark.long
def test_a_worker_that_fails_what_others_complete_is_rested_and_named(deployment):
    start(deployment, good=(3, ALL, {}), bad=(1, ALL, {"BROKEN": "1"}))
    task = {"command": '[ -z "$BROKEN" ] && sleep 0.2', "count": 30}
    (id,) = deployment.submit(job(eu=[task]))
    bad = wait_for(lambda: (bad := listed(deployment)["bad"])["state"] == "resting" and bad)
    assert (bad["last_error"], bad["trouble"]) == (
        "exit code 1 (worker bad)",
        f"it fails tasks of job {id} that others do not",
    )
    assert "bad rests until" in deployment.cli("workers").stdout
    assert "worker bad rests" in deployment.coordinator.output
    deployment.wait_until_settled()
    assert runs(deployment, id)["good", "succeeded"] >= 15


def test_tasks_that_fail_everywhere_rest_no_worker(deployment):
    start(deployment, one=(2, ALL, {}), other=(2, ALL, {}))
    (id,) = deployment.submit(job(eu=[{"command": "exit 1", "count": 60}]))
    deployment.wait_for_state(id, "failed")
    assert deployment.attempts(id) == ["failed"] * 60
    assert [each["state"] for each in listed(deployment).values()] == ["up", "up"]


@pytest.mark.long
def test_tasks_wait_while_the_only_worker_that_can_start_them_restarts(deployment):
    workers = start(deployment, good=(1, ALL, {}), bad=(1, ALL, NO_MODULES))
    (id,) = deployment.submit(job(eu=[NAP | {"count": 20}]))
    wait_for(lambda: ("good", "succeeded") in runs(deployment, id))
    workers["good"].terminate()
    wait_for(lambda: "(worker bad)" in deployment.get(f"/v1/jobs/{id}/explain")["summary"])
    workers["good"].start()
    deployment.wait_for_state(id, "succeeded")


@pytest.mark.long
def test_jobs_that_have_not_begun_wait_for_a_restarting_worker_too(deployment):
    lacking = (1, ["--allow-module", "chores"], NO_MODULES)
    workers = start(deployment, good=(1, ALL, {}), bad=lacking)
    workers["good"].terminate()
    deployment.wait_for_machines("eu", 1)
    refused, unstarted, hopeless = deployment.submit(
        job("refused", eu=[counted()]),
        job("unstarted", eu=[NAP]),
        job("hopeless", eu=[{"call": "chores.absent:f"}]),
    )
    wait_for(lambda: deployment.attempts(unstarted) == deployment.attempts(hopeless) == ["failed"])
    workers["good"].start()
    deployment.wait_until_settled(seconds=30)  # less than the wait for an absent worker
    states = [deployment.state(id) for id in (refused, unstarted, hopeless)]
    assert states == ["succeeded", "succeeded", "failed"]


@pytest.mark.long
def test_waiting_inside_every_task_is_named_as_a_deadlock(deployment):
    deployment.start(eu=1)
    child = json.dumps(job("child", eu=[counted()]))
    script = f"import sigmaq; client = sigmaq.Client(); client.wait(client.submit({child}))"
    env = {"SIGMAQ_URL": deployment.coordinator.url, "SIGMAQ_TOKEN": TOKEN}
    (parent,) = deployment.submit(job(eu=[{"command": [sys.executable, "-c", script], "env": env}]))
    wait_for(lambda: deployment.value("SELECT count(*) FROM jobs") == 2)
    for id in (parent, parent + 1):
        (site,) = deployment.get(f"/v1/jobs/{id}/explain")["sites"]
        assert site["reason"] == "deadlock" and "`after`" in site["detail"]
    assert "`after`" in deployment.get("/v1/progress", ids="2")["obstacles"][0]
    assert "weight" not in deployment.cli("explain", parent + 1).stderr

    deployment.start_worker("eu", 1)
    deployment.wait_for_state(parent, "succeeded")
    assert len(lines(deployment.folder)) == 1
