"""Movable and wide tasks on real workers."""

import time
from functools import partial

import pytest

from tests.harness.deployment import Deployment, job, movable
from tests.harness.invariants import check_invariants, most_held
from tests.harness.tasks import gated, lines
from tests.harness.waiting import wait_for


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Cluster eu has a large worker and a small one. Only us can import `chores`."""
    deployed = Deployment(tmp_path_factory.mktemp("fleet"), lease=5)
    try:
        deployed.start()
        bare = {"wait": False, "env": {"PYTHONPATH": ""}}
        large = ["--name", "large", "--memory", "1G", "--gpus", "a,b"]
        deployed.start_worker("eu", 4, *large, **bare)
        deployed.start_worker("eu", 1, "--name", "small", "--memory", "100", **bare)
        deployed.start_worker("us", 2, "--name", "us", "--memory", "100")
        deployed.wait_for_machines("eu", 5)
        yield deployed
        check_invariants(deployed.sql)
        assert "Traceback" not in deployed.logs()
    finally:
        deployed.close()


def run(deployment, *jobs):
    ids = deployment.submit(*jobs)
    for id in ids:
        deployment.wait_for_state(id, "succeeded")
    return ids


def successes(deployment, id, column):
    query = f"SELECT {column} FROM task_runs WHERE job_id = :id AND state = 'succeeded'"
    return [value for (value,) in deployment.sql(f"{query} ORDER BY started_at", id=id)]


def test_movable_tasks_fill_every_allowed_machine(fleet):
    (id,) = fleet.submit(movable([gated("fill", 9)]))
    wait_for(lambda: fleet.attempts(id) == ["running"] * 7)
    (fleet.folder / "fill").touch()
    fleet.wait_for_state(id, "succeeded")
    assert set(successes(fleet, id, "worker")) == {"large", "small", "us"}


def test_a_drained_site_takes_none(fleet):
    fleet.post("/v1/clusters/eu/drain")
    (id,) = run(fleet, movable([0.01] * 10))
    fleet.post("/v1/clusters/eu/resume")
    assert set(successes(fleet, id, "cluster")) == {"us"}


def test_a_movable_task_leaves_a_site_that_cannot_start_it(fleet):
    (id,) = run(fleet, movable([{"call": "chores:nothing", "count": 20}], ["eu", "us"]))
    assert successes(fleet, id, "cluster") == ["us"] * 20


def test_a_host_gives_no_more_than_it_has(fleet):
    shapes = [{"cpus": 3}, {"memory": 400}, {"gpus": 1}, {"cpus": 2, "gpus": 2}, {"memory": 90}]
    run(fleet, movable([{"duration": 0.03, "count": 4, **shape} for shape in shapes]))
    assert most_held(fleet.sql, "gpus") == {"large": 2, "small": 0, "us": 0}
    memory = most_held(fleet.sql, "memory")
    assert 400 <= memory.pop("large") <= 1024
    assert max(memory.values()) <= 100


def test_tasks_that_wait_for_a_gpu_hide_no_others(fleet):
    hogs = job("hogs", eu=[gated("hogs", 5000, gpus=1)], weight=1e9)
    ahead, behind = fleet.submit(hogs, job("plain", eu=[0.0] * 20))
    fleet.wait_for_state(behind, "succeeded")
    assert fleet.attempts(ahead) == ["running"] * 2
    fleet.post(f"/v1/jobs/{ahead}/cancel")
    fleet.wait_until_settled()


@pytest.mark.long
def test_wrong_estimates_do_not_starve_a_wide_task(fleet):
    liars = {"command": "sleep 0.$((2 + SIGMAQ_TASK_INDEX % 3))", "duration": 0.001, "count": 900}
    (stream,) = fleet.submit(job(eu=[liars], weight=0))
    fleet.wait_for_state(stream, "running")
    run(fleet, job(eu=[{"duration": 0.1, "cpus": 4}]))
    assert len(fleet.attempts(stream)) < 60
    fleet.post(f"/v1/jobs/{stream}/cancel")
    fleet.wait_until_settled()


@pytest.mark.long
def test_work_waits_for_a_site_and_then_for_a_worker_that_can_hold_it(deployment):
    deployment.start()
    plain, wide = deployment.submit(
        movable([0.01], name="plain"), movable([{"duration": 0.01, "gpus": 1}], name="wide")
    )
    deployment.start_worker("eu", 2)
    deployment.wait_for_state(plain, "succeeded")
    assert deployment.attempts(wide) == []
    deployment.start_worker("us", 1, "--gpus", "0")
    deployment.wait_for_state(wide, "succeeded")


@pytest.mark.long
def test_a_lost_sites_tasks_run_at_the_others_and_never_beyond(deployment):
    deployment.start(eu=2, us=2, asia=2)
    (id,) = deployment.submit(movable([gated(count=8)], ["eu", "us"]))
    wait_for(lambda: len(lines(deployment.folder)) == 4)
    deployment.workers["eu"].kill()
    wait_for(lambda: deployment.attempts(id).count("lost") == 2)
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(id, "succeeded")
    assert successes(deployment, id, "cluster") == ["us"] * 8


@pytest.mark.long
def test_a_site_that_fails_movable_tasks_is_rested(deployment):
    deployment.start(eu=2)
    deployment.start_worker("us", 1, env={"BROKEN": "1"})
    task = {"command": '[ -z "$BROKEN" ] && sleep 0.2', "count": 40, "retries": 3}
    (id,) = run(deployment, movable([task]))
    assert deployment.attempts(id).count("failed") <= 12


@pytest.mark.long
def test_a_worker_keeps_to_its_lifetime_and_leaves_when_idle(deployment):
    deployment.start()
    long, short = deployment.submit(
        job("long", eu=[{"command": "true", "duration": 7200}], weight=1e9),
        job("short", eu=[0.1]),
        clusters=[{"name": "eu", "machines": 1}],
    )
    worker = deployment.start_worker("eu", 1, "--lifetime", "1h", "--idle-timeout", "3")
    deployment.wait_for_state(short, "succeeded")
    assert worker.popen.wait(60) == 0
    deployment.wait_for_machines("eu", 0)
    assert deployment.attempts(long) == []


@pytest.mark.long
@pytest.mark.parametrize(("duration", "lifetime"), [(7200, "1h"), (3600, "3610")])
def test_tasks_that_no_worker_has_time_for_hide_no_others(deployment, duration, lifetime):
    """In the second case they fit at first, while the only machine is busy."""
    deployment.start()
    deployment.start_worker("eu", 1, "--lifetime", lifetime)
    (first,) = deployment.submit(job(eu=[gated()]))
    deployment.wait_for_state(first, "running")
    long, short = deployment.submit(
        job("long", eu=[{"duration": duration, "count": 5000}], weight=1e12),
        job("short", eu=[0.1], weight=0),
    )
    left = "SELECT ends_at FROM workers"
    wait_for(lambda: deployment.sql(left)[0][0] - time.time() < duration)
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(short, "succeeded")
    assert deployment.attempts(long) == []


@pytest.mark.long
def test_a_task_that_outlasts_its_worker_waits_for_a_longer_life(deployment):
    deployment.start()
    worker = deployment.start_worker("eu", 1, "--lifetime", "15")
    (id,) = deployment.submit(job(eu=[{"command": "until [ -e gate ]; do sleep 0.1; done"}]))
    assert worker.popen.wait(60) == 0
    (deployment.folder / "gate").touch()
    deployment.start_worker("eu", 1, "--lifetime", "8")
    explain = partial(deployment.get, f"/v1/jobs/{id}/explain")
    wait_for(lambda: explain()["sites"][0]["reason"] == "lifetime")
    assert explain()["predicted_finish_at"] is None
    assert deployment.attempts(id) == ["lost"]
    deployment.start_worker("eu", 1, wait=False)
    deployment.wait_for_state(id, "succeeded")
