"""A job's way from the API to SQL, on both databases."""

import json

import pytest

from tests.harness.deployment import job
from tests.harness.processes import SIGMAQ
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.usefixtures("database_url")


def test_a_batch_runs_and_the_views_agree_with_the_api(deployment):
    deployment.start(eu=2, us=[2, 1])
    first, second = deployment.submit(
        job("first", eu=[0.2, 0.1, 0.1], us=[0.4, 0.1], weight=3),
        job("second", us=[{"duration": 0.05, "count": 4}], release=0.3, due=100),
    )
    deployment.wait_until_settled()

    jobs = {row.name: row for row in deployment.sql("SELECT * FROM job_status")}
    assert (jobs["first"].job_id, jobs["second"].job_id) == (first, second)
    assert (jobs["first"].tasks_done, jobs["second"].tasks_done) == (5, 4)
    assert jobs["first"].completion_seconds >= 0.2
    assert jobs["second"].flow_seconds == pytest.approx(jobs["second"].completion_seconds - 0.3)
    batch = wait_for(lambda: (found := deployment.get("/v1/batches/1"))["predicted"] and found)
    (stored,) = deployment.sql("SELECT * FROM batch_objective")
    assert batch["done"]
    assert batch["objective"] == stored.weighted_completion
    assert batch["objective"] == pytest.approx(3 * jobs["first"].completion_seconds + 100)
    assert stored.lower_bound == pytest.approx(3 * 0.2 + 100)
    idle = "SELECT cluster, machines, machines_busy, tasks_queued FROM cluster_status ORDER BY 1"
    assert deployment.sql(idle) == [("eu", 2, 0, 0), ("us", 2, 0, 0)]


def test_no_bound_is_claimed_from_a_guessed_duration(deployment):
    deployment.start(eu=1).submit(job(eu=[0.1, {"command": "true"}]))
    batch = wait_for(lambda: (found := deployment.get("/v1/batches/1"))["predicted"] and found)
    assert (batch["lower_bound"], batch["guarantee"]) == (None, None)


def test_a_task_may_itself_use_the_command_line(deployment):
    workload = {"clusters": [{"name": "x", "machines": 1}], "jobs": [job(x=[2.0])]}
    (deployment.folder / "inner.json").write_text(json.dumps(workload))
    task = {"command": [*SIGMAQ, "plan", "inner.json", "--algorithm", "fifo"]}
    deployment.wait_for_state(deployment.start(eu=1).submit(job(eu=[task]))[0], "succeeded", 120)
