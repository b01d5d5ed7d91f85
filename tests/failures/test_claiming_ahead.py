"""A far worker holds tasks that it has not started. None may be lost, stuck or misrecorded."""

from collections import Counter

import pytest

from tests.harness.deployment import job
from tests.harness.tasks import lines
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.long

ONE_WAY = 0.1
NOTED = 'echo "$SIGMAQ_TASK_INDEX $SIGMAQ_ATTEMPT" >> runs'


@pytest.fixture
def far(deployment):
    deployment.start("--lease", "5")
    deployment.link = deployment.start_proxy(ONE_WAY)
    return deployment.start_worker("eu", 2, "--name", "far", redis=deployment.link.url)


def stream(deployment, count=150):
    task = {"command": f"{NOTED}; sleep 0.03", "duration": 0.03, "count": count}
    (id,) = deployment.submit(job(eu=[task]))
    wait_for(lambda: len(lines(deployment.folder)) > 30)
    return id


def test_many_tasks_share_a_claim_and_each_has_its_true_times(deployment, far):
    (id,) = deployment.submit(job(eu=[0.02] * 200))
    deployment.wait_for_state(id, "succeeded")
    assert int(deployment.redis.call("HGET", "sigmaq:cluster:eu", "seq")) < 50
    assert deployment.value("SELECT min(run_seconds) FROM task_runs") >= 0.0199


def test_what_waits_behind_an_overrun_goes_to_another_worker(deployment, far):
    hangs = '[ "$SIGMAQ_TASK_INDEX" -ge 2 ] || until [ -e gate ]; do sleep 0.05; done'
    (id,) = deployment.submit(job(eu=[{"command": hangs, "duration": 0.01, "count": 10}]))
    wait_for(lambda: deployment.attempts(id) == ["running"] * 2)
    deployment.start_worker("eu", 1)
    wait_for(lambda: deployment.attempts(id).count("succeeded") == 8)
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(id, "succeeded")
    assert deployment.attempts(id) == ["succeeded"] * 10


def test_a_heavy_job_goes_before_what_was_claimed(deployment, far):
    light = stream(deployment, 300)
    (heavy,) = deployment.submit(job(eu=[0.03] * 4, weight=1e6))
    deployment.wait_for_state(heavy, "succeeded")
    assert deployment.state(light) == "running"
    deployment.wait_for_state(light, "succeeded")
    assert deployment.attempts(light) == ["succeeded"] * 300
    assert len(lines(deployment.folder)) == 300


def test_every_run_of_a_cancelled_job_is_recorded(deployment, far):
    id = stream(deployment, 1000)
    deployment.post(f"/v1/jobs/{id}/cancel")
    deployment.wait_until_settled()
    (after,) = deployment.submit(job(eu=[0.01]))
    deployment.wait_for_state(after, "succeeded")
    assert len(lines(deployment.folder)) <= len(deployment.attempts(id)) < 500


def test_no_run_of_a_killed_worker_shares_its_number(deployment, far):
    id = stream(deployment)
    far.kill()
    deployment.start_worker("eu", 4, wait=False)
    deployment.wait_for_state(id, "succeeded")
    assert max(Counter(lines(deployment.folder)).values()) == 1


@pytest.mark.parametrize("fault", ["flush", "stop"])
def test_nothing_is_lost_or_run_twice(deployment, far, fault):
    id = stream(deployment)
    if fault == "flush":
        deployment.redis.call("FLUSHALL")
    else:
        far.terminate()
        deployment.start_worker("eu", 4, wait=False)
    deployment.wait_for_state(id, "succeeded")
    assert len(lines(deployment.folder)) == 150
    assert deployment.attempts(id).count("lost") <= 2  # a grant whose answer crossed the flush
