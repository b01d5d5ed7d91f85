"""The service goes on for others while it stores, reads and cancels large batches."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.deployment import job
from tests.harness.waiting import wait_for


def large(tasks, name="large", **settings):
    return job(name, eu=[{"duration": 600, "count": tasks}], **settings)


@pytest.mark.long
def test_a_small_job_runs_while_a_large_one_is_being_stored(deployment, database_url):
    deployment.start(eu=1)
    with ThreadPoolExecutor(1) as pool:
        storing = pool.submit(deployment.submit, large(1_500_000))
        wait_for(lambda: deployment.sql("SELECT 1 FROM tasks LIMIT 1"), 60, "the first piece")
        (small,) = deployment.submit(job("small", eu=[0.0]))
        deployment.wait_for_state(small, "succeeded")
        (stored,) = storing.result()
    ended, accepted = "SELECT finished_at FROM job_status", "SELECT submitted_at FROM job_status"
    assert deployment.value(f"{ended} WHERE job_id = {small}") < deployment.value(
        f"{accepted} WHERE job_id = {stored}"
    )
    deployment.post(f"/v1/jobs/{stored}/cancel")
    deployment.wait_until_settled(120)


@pytest.mark.long
def test_changes_reach_a_batch_that_is_still_being_read(deployment, database_url):
    """Each change follows its batch at once, and reading one takes the engine many passes."""
    deployment.start(eu=2)
    waits_for_file = "until [ -e go ]; do sleep 0.01; done; echo 7 > $SIGMAQ_RESULT"
    (parent,) = deployment.submit(job("parent", eu=[{"command": waits_for_file}]))
    takes_input = {"command": "cp $SIGMAQ_INPUTS/x.json $SIGMAQ_RESULT", "inputs": {"x": parent}}
    child, cancelled = deployment.submit(
        job("child", eu=[takes_input]), large(400_000, release=3600)
    )
    (deployment.folder / "go").touch()
    (grandchild,) = deployment.submit(job("grandchild", eu=[0.0], after=(child,)))
    deployment.post(f"/v1/jobs/{cancelled}/cancel")
    deployment.wait_until_settled(120)
    assert deployment.state(grandchild) == "succeeded"
    assert deployment.get(f"/v1/jobs/{child}/results")["results"][0]["result"] == [7]
    assert deployment.attempts(cancelled) == []


@pytest.mark.long
def test_jobs_that_are_cancelled_together_do_not_start_while_they_wait_to_be_closed(deployment):
    deployment.start(eu=1)
    ids = deployment.submit(*(job(f"job {n}", eu=[600.0]) for n in range(8000)))
    wait_for(lambda: deployment.sql("SELECT 1 FROM task_runs"), 60, "a first start")
    deployment.post("/v1/cancellations", {"ids": ids})
    (later,) = deployment.submit(job("later", eu=[0.0]))
    deployment.wait_until_settled(120)
    assert deployment.state(later) == "succeeded"
    assert deployment.value("SELECT count(*) FROM task_runs WHERE job != 'later'") == 1


def test_many_children_are_cancelled_with_their_parent_and_come_back_with_it(deployment):
    deployment.start(eu=1)
    children = [job(f"child {n}", eu=[600.0], after=("parent",)) for n in range(1200)]
    parent, *_ = deployment.submit(job("parent", eu=[600.0]), *children)
    deployment.wait_for_state(parent, "running")
    deployment.post(f"/v1/jobs/{parent}/cancel")
    assert deployment.sql("SELECT DISTINCT state FROM job_status") == [("cancelled",)]
    deployment.wait_until_settled()
    again = deployment.post(f"/v1/jobs/{parent}/retry")["jobs"]
    assert len(again) == 1201
    deployment.wait_for_state(again[0]["id"], "running")
