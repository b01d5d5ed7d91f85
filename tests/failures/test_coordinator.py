"""A coordinator or a database that stops, and two coordinators that share one."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import pytest
from sqlalchemy import text

from sigmaq_db.database import Database
from tests.harness.deployment import job
from tests.harness.servers import PostgresServer
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.usefixtures("link")


def restart(coordinator):
    coordinator.kill()
    coordinator.start().wait_until_ready()


@pytest.mark.usefixtures("database_url")
@pytest.mark.long
def test_releases_survive_a_restart_and_wait_outside_redis(deployment):
    deployment.start(eu=2)
    far = [job(f"far {number}", eu=[1.0], release="1h", weight=9) for number in range(2000)]
    *_, soon = deployment.submit(*far, job("soon", eu=[counted()], release=5))
    restart(deployment.coordinator)
    deployment.wait_for_state(soon, "succeeded")
    assert (
        deployment.get(f"/v1/jobs/{soon}/attempts")["total"] == len(lines(deployment.folder)) == 1
    )
    assert deployment.value("SELECT completion_seconds FROM job_status WHERE name = 'soon'") >= 5
    assert deployment.value("SELECT count(*) FROM task_runs") == 1
    assert deployment.redis.call("HLEN", "sigmaq:cluster:eu") < 40


@pytest.mark.long
@pytest.mark.parametrize("moment", ["before commit", "after commit", "after publish"])
def test_resubmitting_after_a_crash_makes_one_job(deployment, database_url, moment):
    deployment.start(eu=1)
    request = {"json": {"jobs": [job(eu=[gated()])]}, "headers": {"Idempotency-Key": "once"}}

    def submit():
        with suppress(httpx.TransportError):
            return deployment.coordinator.http.post("/v1/batches", **request)

    if moment == "before commit":
        with closing(Database(database_url)) as other, other.write() as connection:
            connection.execute(text("UPDATE counters SET value = value WHERE name = 'job'"))
            with ThreadPoolExecutor() as threads:
                blocked = threads.submit(submit)
                time.sleep(0.5)
                deployment.coordinator.kill()
                assert blocked.result() is None
        assert not deployment.sql("SELECT * FROM job_status")
    elif moment == "after commit":
        deployment.redis.pause()
        assert submit().status_code == 201
        deployment.coordinator.kill()
        deployment.redis.resume()
    else:
        submit()
        wait_for(lambda: lines(deployment.folder))
    restart(deployment.coordinator)

    assert submit().json() == {"id": 1, "jobs": [{"id": 1, "name": "job"}]}
    (deployment.folder / "gate").touch()
    deployment.wait_until_settled()
    assert deployment.sql("SELECT state FROM job_status") == [("succeeded",)]
    assert len(lines(deployment.folder)) == 1


def outlast_an_absence(deployment, leave, come_back):
    deployment.start(eu=2)
    (job_id,) = deployment.submit(job(eu=[counted(0.2, 10)]))
    wait_for(lambda: len(lines(deployment.folder)) >= 2)
    leave()
    goes_on = deployment.link == "redis"  # through a gateway, it only finishes what it holds
    wait_for(lambda: len(lines(deployment.folder)) == 10 or not goes_on)
    time.sleep(3 * deployment.lease)
    back_at, ran_meanwhile = time.time(), len(lines(deployment.folder))
    come_back()
    deployment.wait_for_state(job_id, "succeeded")
    assert deployment.attempts(job_id) == ["succeeded"] * 10
    assert len(lines(deployment.folder)) == 10
    early = deployment.value("SELECT count(*) FROM attempts WHERE finished_at < :at", at=back_at)
    assert early == ran_meanwhile
    assert "lost its lease" not in deployment.coordinator.output


@pytest.mark.parametrize(
    ("leave", "come_back"),
    [("kill", "start"), pytest.param("pause", "resume", marks=pytest.mark.long)],
)
def test_workers_go_on_while_the_coordinator_is_away(deployment, leave, come_back):
    outlast_an_absence(
        deployment,
        lambda: getattr(deployment.coordinator, leave)(),
        lambda: getattr(deployment.coordinator, come_back)(),
    )


@pytest.fixture
def own_postgres():
    with closing(PostgresServer()) as server:
        yield server


@pytest.mark.long
def test_workers_go_on_while_the_database_is_away(own_postgres, deployment):
    def leave():
        own_postgres.stop()
        assert deployment.coordinator.http.get("/v1/jobs").status_code == 503
        assert deployment.coordinator.http.get("/readyz").status_code == 503

    deployment.database_url = own_postgres.new_database()
    outlast_an_absence(deployment, leave, own_postgres.start)


def start_with_planner(deployment, statement):
    """Start a coordinator that runs `statement` before each decision."""
    patches = deployment.folder / "patches"
    patches.mkdir()
    (patches / "sitecustomize.py").write_text(
        "import os\n"
        "import sigmaq.planning.deciding as planning\n"
        "decide = planning.decide\n"
        "def patched(snapshot, policy, *rest):\n"
        f"    {statement}\n"
        "    return decide(snapshot, policy, *rest)\n"
        "planning.decide = patched\n"
    )
    deployment.start_redis()
    deployment.start_coordinator(env={"PYTHONPATH": str(patches)})


@pytest.mark.long
def test_an_algorithm_that_fails_does_not_stop_the_queue(deployment):
    start_with_planner(
        deployment, "assert policy.algorithm != 'auto' or not os.path.exists('broken')"
    )
    (deployment.folder / "broken").touch()
    deployment.start_worker("eu", 1)
    deployment.wait_for_state(deployment.submit(job(eu=[0.0]))[0], "succeeded")
    assert "auto failed, so this plan is by wspt" in deployment.coordinator.output


@pytest.mark.long
def test_a_slow_plan_blocks_neither_reports_nor_leases(deployment):
    start_with_planner(deployment, "while os.path.exists('slow'): open('planning', 'w').close()")
    deployment.start_worker("eu", 2)
    (running,) = deployment.submit(job(eu=[counted(3 * deployment.lease)]))
    wait_for(lambda: lines(deployment.folder))
    (deployment.folder / "slow").touch()
    (waiting,) = deployment.submit(job(eu=[0.0]))
    wait_for((deployment.folder / "planning").exists)

    deployment.wait_for_state(running, "succeeded")
    assert (deployment.attempts(running), deployment.state(waiting)) == (["succeeded"], "queued")
    wait_for(lambda: deployment.coordinator.http.get("/readyz").status_code == 503)
    (site,) = deployment.get(f"/v1/jobs/{waiting}/explain")["sites"]
    assert site["reason"] == "not_ready" and "a plan is taking long" in site["detail"]
    (deployment.folder / "slow").unlink()
    deployment.wait_for_state(waiting, "succeeded")
    deployment.coordinator.wait_until_ready()


@pytest.mark.long
@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_second_coordinator_serves_and_takes_over(postgres, deployment, fault):
    deployment.database_url = postgres.new_database()
    first = deployment.start().coordinator
    second = deployment.coordinator = deployment.start_coordinator()
    deployment.start_worker("eu", 2)

    def planning(coordinator):
        return coordinator.http.get("/healthz").json()["planning"]

    assert (planning(first), planning(second)) == (True, False)
    (job_id,) = deployment.submit(job(eu=[counted(0.1, 60)]))
    wait_for(lambda: len(lines(deployment.folder)) >= 4)
    getattr(first, fault)()
    wait_for(lambda: planning(second))
    (later,) = deployment.submit(job(eu=[counted()], weight=100))
    deployment.wait_for_state(later, "succeeded")
    if fault == "pause":
        first.resume()
        wait_for(lambda: not planning(first))
    deployment.wait_for_state(job_id, "succeeded")
    assert len(lines(deployment.folder)) == len(set(lines(deployment.folder))) == 61
    assert planning(second)
    assert "lost its lease" not in deployment.logs()


@pytest.mark.parametrize("link", ["redis"])  # the other database has none of its tokens
@pytest.mark.long
def test_a_worker_from_another_database_joins_afresh(deployment):
    deployment.start(eu=1)
    deployment.submit(job(eu=[gated()]))
    wait_for(lambda: lines(deployment.folder))
    deployment.coordinator.kill()
    deployment.use_database(f"sqlite:///{deployment.folder}/new.db")
    deployment.coordinator = deployment.start_coordinator()
    deployment.wait_for_machines("eu", 1)
    (job_id,) = deployment.submit(job(eu=[{"command": "exit 3"}]))  # the old task had this id too
    deployment.wait_for_state(job_id, "failed")
    assert deployment.sql("SELECT state, exit_code FROM task_runs") == [("failed", 3)]
