"""Workers that die, freeze, double up or keep the wrong time."""

import os
import signal
import time
from datetime import UTC, datetime

import pytest

from tests.harness.deployment import job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.usefixtures("link")


def start_gated(deployment):
    (job_id,) = deployment.submit(job(eu=[gated()]))
    wait_for(lambda: lines(deployment.folder) and deployment.attempts(job_id) == ["running"])
    return job_id


def finish_second_attempt(deployment, job_id):
    wait_for(lambda: deployment.attempts(job_id) == ["lost", "running"])
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(job_id, "succeeded")
    assert deployment.attempts(job_id) == ["lost", "succeeded"]
    assert len(lines(deployment.folder)) == 2


@pytest.mark.long
def test_a_long_task_runs_once_beside_an_idle_worker(deployment):
    deployment.start(eu=1).start_worker("eu", 1)
    (job_id,) = deployment.submit(job(eu=[counted(3 * deployment.lease)]))
    wait_for(lambda: deployment.attempts(job_id))
    # No message is held for the task, so there is no visibility timeout that could repeat it.
    assert not deployment.redis.call("KEYS", "*unacked*")
    deployment.wait_for_state(job_id, "succeeded")
    assert deployment.attempts(job_id) == ["succeeded"]
    assert len(lines(deployment.folder)) == 1


@pytest.mark.usefixtures("database_url")
def test_a_killed_workers_task_runs_elsewhere(deployment):
    deployment.start(eu=1)
    job_id = start_gated(deployment)
    deployment.start_worker("eu", 1)
    deployment.workers["eu"].kill()
    finish_second_attempt(deployment, job_id)
    metrics = deployment.coordinator.http.get("/metrics").text
    assert 'sigmaq_leases_lost_total{cluster="eu"} 1.0' in metrics


def test_a_task_whose_own_process_is_killed_runs_again(deployment):
    deployment.start(eu=1)
    job_id = start_gated(deployment)
    os.kill(int(lines(deployment.folder, "pids")[0]), signal.SIGKILL)
    finish_second_attempt(deployment, job_id)


@pytest.mark.long
def test_a_task_that_kills_its_worker_fails_and_spares_its_neighbours(deployment):
    deployment.start(eu=3)
    worker = deployment.workers["eu"]
    poison, *others = deployment.submit(
        job("poison", eu=[{"call": "chores:kill_the_worker", "duration": 0.1}], weight=100),
        job("neighbour", eu=[3.0]),
        job("crowd", eu=[{"duration": 0.2, "count": 10}]),
    )

    def all_ended():
        if not worker.running:
            worker.start()
        return all(deployment.state(id) in ("succeeded", "failed") for id in [poison, *others])

    wait_for(all_ended, 120)
    assert set(deployment.attempts(poison)) == {"lost"}
    assert 5 <= len(deployment.attempts(poison)) <= 10  # a loss may be put down to a neighbour
    assert "lost 5 times" in deployment.get(f"/v1/jobs/{poison}")["error"]
    assert [deployment.state(id) for id in others] == ["succeeded", "succeeded"]


@pytest.mark.parametrize("shift", [600, -600])
@pytest.mark.long
def test_a_workers_wall_clock_does_not_matter(deployment, shift):
    shifted = deployment.folder / "shifted"
    shifted.mkdir()
    (shifted / "sitecustomize.py").write_text(
        "import pathlib, time\n"
        "true, true_ns = time.time, time.time_ns\n"
        f"time.time, time.time_ns = lambda: true() + {shift}, lambda: true_ns() + {shift} * 10**9\n"
    )
    deployment.start()
    worker = deployment.start_worker("eu", 1, env={"PYTHONPATH": str(shifted)})
    (job_id,) = deployment.submit(job(eu=[1.5 * deployment.lease], release=1))
    deployment.wait_for_state(job_id, "succeeded")

    logged = datetime.fromisoformat(worker.output.split()[0])
    assert (logged - datetime.now(UTC)).total_seconds() == pytest.approx(shift, abs=120)
    (attempt,) = deployment.sql("SELECT started_at, finished_at FROM attempts")
    assert attempt.started_at >= deployment.value("SELECT submitted_at FROM batches") + 1
    assert attempt.finished_at - attempt.started_at >= 1.5 * deployment.lease - 1e-5
    assert attempt.finished_at == pytest.approx(time.time(), abs=120)


@pytest.mark.long
def test_a_worker_restarted_under_its_name_does_not_hide_its_lost_attempt(deployment):
    deployment.lease = 5
    deployment.start(eu=1)
    job_id = start_gated(deployment)
    deployment.workers["eu"].kill()
    deployment.workers["eu"].start()
    finish_second_attempt(deployment, job_id)
    assert deployment.value("SELECT count(DISTINCT worker) FROM task_runs") == 1


def test_two_workers_under_one_name_are_different_machines(deployment):
    deployment.start()
    for _ in range(2):
        deployment.start_worker("eu", 2, "--name", "twin")
    deployment.submit(job(eu=[gated(count=6)]))
    running = "SELECT machine FROM task_runs WHERE state = 'running' ORDER BY 1"
    wait_for(lambda: deployment.sql(running) == [(0,), (1,), (2,), (3,)])
    (deployment.folder / "gate").touch()
    deployment.wait_until_settled()
    assert len(lines(deployment.folder)) == 6


@pytest.mark.long
def test_a_callable_that_holds_the_gil_keeps_its_lease(deployment):
    deployment.start(eu=1)
    task = {"call": "chores:hold_the_gil", "args": [int(3 * deployment.lease)]}
    (job_id,) = deployment.submit(job(eu=[task]))
    deployment.wait_for_state(job_id, "succeeded")
    assert deployment.attempts(job_id) == ["succeeded"]


@pytest.mark.long
def test_a_worker_that_wakes_after_its_lease_changes_nothing(deployment):
    deployment.start(eu=1)
    frozen, job_id = deployment.workers["eu"], start_gated(deployment)
    deployment.start_worker("eu", 1)
    frozen.pause()
    finish_second_attempt(deployment, job_id)
    before = deployment.sql("SELECT * FROM task_runs"), deployment.sql("SELECT * FROM job_status")

    frozen.resume()
    deployment.wait_for_machines("eu", 2)
    after = deployment.sql("SELECT * FROM task_runs"), deployment.sql("SELECT * FROM job_status")
    assert after == before
    assert "the lease ran out" in frozen.output


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_jobs_wait_for_a_cluster_that_is_away_and_say_so(deployment):
    deployment.start(eu=1, us=1)
    deployment.workers["us"].kill()
    deployment.wait_for_machines("us", 0)
    spanning, local = deployment.submit(job("spanning", eu=[0.1], us=[0.1]), job("local", eu=[0.1]))
    deployment.wait_for_state(local, "succeeded")

    why = deployment.get(f"/v1/jobs/{spanning}/explain")
    assert (why["bottleneck"], why["predicted_finish_at"]) == ("us", None)
    assert "no workers" in why["summary"]
    deployment.workers["us"].start()
    deployment.wait_for_state(spanning, "succeeded")


def test_sigterm_lets_a_task_finish_and_takes_no_more(deployment):
    deployment.start(eu=1)
    worker = deployment.workers["eu"]
    (job_id,) = deployment.submit(job(eu=[gated(count=2)]))
    wait_for(lambda: lines(deployment.folder))
    worker.popen.terminate()
    wait_for(lambda: "stopping" in worker.output)
    (deployment.folder / "gate").touch()
    assert worker.popen.wait(30) == 0
    deployment.wait_for_machines("eu", 0)
    assert deployment.attempts(job_id) == ["succeeded"]


def test_a_task_handed_back_at_shutdown_uses_no_budget(deployment):
    deployment.lease = 60  # so that only the hand-back can explain a second attempt
    deployment.start()
    leaving = deployment.start_worker("eu", 1, "--grace", "0.2")
    job_id = start_gated(deployment)
    deployment.start_worker("eu", 1)
    assert leaving.terminate() == 0
    finish_second_attempt(deployment, job_id)
    assert not deployment.sql("SELECT 1 FROM attempts WHERE charged")
