"""Jobs that cannot start for a long time are left out of plans, and forecast all the same."""

from datetime import datetime

import orjson
import pytest

from sigmaq.backlog.distant import FEW_SUBJOBS, IMMINENT_SECONDS
from tests.harness.deployment import job
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

MANY = FEW_SUBJOBS + 50
DAY = 86_400


def predicted(deployment, job_id):
    """In seconds from its submission, or None."""
    found = deployment.get(f"/v1/jobs/{job_id}")
    if not found["predicted_finish_at"]:
        return None
    times = (datetime.fromisoformat(found[key]) for key in ("predicted_finish_at", "submitted_at"))
    return (next(times) - next(times)).total_seconds()


def wait_for_prediction(deployment, job_id, seconds, within=1):
    wait_for(lambda: predicted(deployment, job_id) == pytest.approx(seconds, abs=within))


def planned_jobs(deployment):
    """Those that the latest plan has ordered."""
    detail = deployment.value("SELECT detail FROM plans ORDER BY id DESC LIMIT 1")
    return set(orjson.loads(detail)["eu"]["jobs"])


def many(release, **settings):
    return [job(f"far-{n}", eu=[10.0], release=release) | settings for n in range(MANY)]


def test_they_are_in_no_plan_and_have_forecasts_and_places(deployment, database_url):
    deployment.start("--algorithm", "fifo", eu=1)
    by_subjob = {"name": "part", "subjobs": [{"cluster": "eu", "tasks": [10], "release": 2 * DAY}]}
    child = job("child", eu=[10.0]) | {"after_any": ["part"]}
    *far, part, child, quick = deployment.submit(*many(DAY), by_subjob, child, job(eu=[0.0]))
    deployment.wait_for_state(quick, "succeeded")
    wait_for_prediction(deployment, far[-1], DAY + 10 * MANY)
    wait_for_prediction(deployment, child, 2 * DAY + 20)
    assert wait_for(lambda: deployment.get("/v1/batches/1")["predicted"])
    assert planned_jobs(deployment) <= {quick}

    (site,) = deployment.get(f"/v1/jobs/{far[1]}/explain")["sites"]
    assert (site["reason"], site["position"]) == ("not_released", 3)
    assert site["predicted_finish_at"]
    assert deployment.get("/v1/plan")["job_ids"]["eu"] == [part, *far]  # by their own releases

    deployment.post(f"/v1/jobs/{far[0]}/cancel")
    wait_for_prediction(deployment, far[-1], DAY + 10 * (MANY - 1))
    deployment.start_worker("eu", 2)
    wait_for_prediction(deployment, far[-1], DAY + 10 * (MANY - 1) / 3)

    deployment.post(f"/v1/jobs/{part}/cancel")  # so nothing holds the child back
    wait_for(lambda: deployment.attempts(child))


def test_those_that_will_compete_with_queued_work_count_in_its_forecast(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    *far, last = deployment.submit(*many(5000), job("last", eu=[10.0], release=DAY))
    (running,) = deployment.submit(job(eu=[gated(duration=1000)]))
    wait_for(lambda: deployment.attempts(running))
    (long,) = deployment.submit(job(eu=[1000.0] * 10, weight=0.001))
    wait_for_prediction(deployment, long, 11_000 + 10 * MANY, within=60)
    assert planned_jobs(deployment) == {*far, long}
    wait_for_prediction(deployment, last, DAY + 10)

    deployment.post(f"/v1/jobs/{long}/cancel")
    wait_for_prediction(deployment, far[-1], 5000 + 10 * MANY)


@pytest.mark.long
def test_they_start_on_time(deployment):
    """The planner is told that jobs are imminent only a second before their release."""
    hook = deployment.folder / "hook"
    hook.mkdir()
    (hook / "sitecustomize.py").write_text(
        f"import sigmaq.backlog.distant as d\nd.IMMINENT_SECONDS /= {IMMINENT_SECONDS}\n"
    )
    deployment.start_redis()
    deployment.start_coordinator(env={"PYTHONPATH": str(hook)})
    deployment.start_worker("eu", 4)
    ids = deployment.submit(*(job(f"far-{n}", eu=[0.0], release=8) for n in range(MANY)))
    wait_for(lambda: deployment.sql("SELECT 1 FROM plans WHERE id = 0"))
    deployment.wait_until_settled()
    assert {deployment.state(id) for id in ids} == {"succeeded"}
    wait_for(lambda: not deployment.sql("SELECT 1 FROM plans WHERE id = 0"))
