"""Every accepted number can be planned, stored and shown. PostgreSQL refuses to underflow."""

from itertools import product

import pytest

from sigmaq import limits
from tests.harness.deployment import job
from tests.harness.tasks import gated, lines
from tests.harness.waiting import wait_for

TINY = 5e-324
VIEWS = ("job_status", "task_runs", "batch_objective", "cluster_status")


def look_at_everything(deployment):
    paths = ["batches?limit=100", "jobs", "clusters", "plan", "timeline", "overview"]
    for (id,) in deployment.sql("SELECT id FROM batches"):
        paths += [f"batches/{id}", f"batches/{id}/placements"]
    for (id,) in deployment.sql("SELECT id FROM jobs"):
        paths += [f"jobs/{id}", f"jobs/{id}/explain", f"jobs/{id}/attempts", f"progress?ids={id}"]
    answers = {path: deployment.coordinator.http.get(f"/v1/{path}") for path in paths}
    assert [path for path, answer in answers.items() if not answer.is_success] == []
    assert deployment.coordinator.http.get("/metrics").is_success
    for view in VIEWS:
        assert deployment.sql(f"SELECT * FROM {view}")


@pytest.mark.long
def test_the_smallest_and_largest_numbers_break_no_route_or_view(deployment, database_url):
    deployment.start(fast=[limits.MAX_SPEED] * 4, slow=[limits.MIN_SPEED] * 4)
    times = TINY, limits.MAX_SECONDS
    weights = TINY, 1e-200, limits.MAX_WEIGHT
    for site, duration in product(("fast", "slow"), times):
        deployment.submit(job(weight=TINY, **{site: [gated(duration=duration)]}))
    wait_for(lambda: len(lines(deployment.folder)) == 4)
    look_at_everything(deployment)
    for weight, duration, due in product(weights, times, times):
        task = {"command": "true", "duration": duration}
        extreme = job(fast=[task], weight=weight, release=TINY, due=due)
        deployment.post("/v1/previews", {"jobs": [extreme]})
        deployment.submit(extreme)
    (far,) = deployment.submit(job(slow=[times[1]] * 9, weight=weights[2], release=times[1]))
    wait_for(lambda: deployment.value("SELECT count(*) FROM forecasts WHERE job_id = :id", id=far))
    look_at_everything(deployment)
    deployment.post(f"/v1/jobs/{far}/reweight", {"weight": TINY})
    deployment.post(f"/v1/jobs/{far}/cancel")
    (deployment.folder / "gate").touch()
    deployment.wait_until_settled()
    look_at_everything(deployment)
    assert "Traceback" not in deployment.logs()
