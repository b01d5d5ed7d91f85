"""A task that would outlast its worker waits, whatever the rest of its subjob has done."""

import pytest

from tests.harness.deployment import job
from tests.harness.waiting import wait_for

HOUR_LONG = {"command": "sleep 3600", "duration": 3600}


@pytest.mark.parametrize(
    "tasks",
    [
        [HOUR_LONG, {"command": "true", "duration": 1, "count": 5}],
        pytest.param(
            [HOUR_LONG, {"command": "true", "duration": 100, "count": 100}], marks=pytest.mark.long
        ),
        [3600.0, 0.05, 0.05],
    ],
)
def test_a_long_task_stays_queued_and_says_why(deployment, tasks):
    deployment.start()
    deployment.start_worker("eu", 1, "--lifetime", "10m")
    (job_id,) = deployment.submit(job(eu=tasks))

    def site():
        return deployment.get(f"/v1/jobs/{job_id}/explain")["sites"][0]

    short = deployment.get(f"/v1/jobs/{job_id}")["tasks_total"] - 1
    wait_for(lambda: deployment.attempts(job_id) == ["succeeded"] * short)
    wait_for(lambda: site()["reason"] == "lifetime")
    (other,) = deployment.submit(job(eu=[0.0]))  # its plan has all that was learned
    deployment.wait_for_state(other, "succeeded")
    assert "expected to take 1h" in site()["detail"]
    assert deployment.attempts(job_id) == ["succeeded"] * short
