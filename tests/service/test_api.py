"""The HTTP API's answers to good and bad requests."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.deployment import job
from tests.harness.waiting import wait_for

GOOD = job("good", eu=[1.0])


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (job("bad", eu=[-1]), ["bad", "tasks[0]"]),
        (job("bad", eu=[float("nan")]), ["bad", "NaN"]),
        (job("bad", eu=[1], weight=float("inf")), ["bad", "weight"]),
        (job("bad", ue=[1]), ["bad", "unknown cluster", '"eu"']),
        (job("bad", eu=[1], wieght=2), ["bad", "wieght", "weight"]),
        (job("good", eu=[1]), ["good", "repeats"]),
        (job("bad", eu=[]), ["bad", "tasks"]),
    ],
)
def test_a_bad_workload_is_refused_whole(service, bad, words):
    before = service.sql("SELECT * FROM batch_objective"), service.get("/v1/clusters")
    body = json.dumps({"clusters": [{"name": "new", "machines": 1}], "jobs": [GOOD, bad]})
    response = service.coordinator.http.post("/v1/batches", content=body)
    assert response.status_code == 422
    assert all(word in response.json()["detail"] for word in words), response.text
    assert (service.sql("SELECT * FROM batch_objective"), service.get("/v1/clusters")) == before


def test_a_key_cannot_be_reused_for_other_work(service):
    headers = {"Idempotency-Key": "reused"}
    service.post("/v1/batches", {"jobs": [job(eu=[0.0])]}, headers=headers)
    other = {"jobs": [job(us=[0.0])]}
    response = service.coordinator.http.post("/v1/batches", json=other, headers=headers)
    assert response.status_code == 409
    assert "different request" in response.json()["detail"]


def test_declared_clusters_wait_for_workers_and_never_override_them(service):
    declared = [{"name": "eu", "machines": 99}, {"name": "asia/1", "speeds": [3, 1]}]
    (waiting,) = service.submit(job(**{"asia/1": [0.0]}), clusters=declared)
    assert service.coordinator.http.put("/v1/clusters/us", json={"machines": 7}).is_success
    shapes = {each["name"]: each for each in service.get("/v1/clusters")["clusters"]}
    assert [shapes[name]["speeds"] for name in ("eu", "us", "asia/1")] == [[1] * 4, [2, 1], [3, 1]]
    assert (shapes["asia/1"]["machines_online"], shapes["asia/1"]["tasks_queued"]) == (0, 1)
    service.start_worker("asia/1", 1)
    service.wait_for_state(waiting, "succeeded")


def test_jobs_are_filtered_and_paged(service):
    ids = service.submit(
        *(job(f"Page 100%_{n}", us=[0.0]) for n in range(5)), job("page 1000", eu=[0.0])
    )
    service.wait_until_settled()

    def listed(**filters):
        page = service.get("/v1/jobs", **filters)
        return [each["id"] for each in page["jobs"]], page["total"]

    assert listed(name="page 100%_", limit=2, offset=1) == ([ids[3], ids[2]], 5)
    assert listed(min_id=ids[0], cluster="eu") == ([ids[5]], 1)
    assert listed(min_id=ids[1], max_id=ids[2], state=["failed", "succeeded"]) == (ids[2:0:-1], 2)
    assert listed(min_id=ids[0], state="queued") == ([], 0)


def test_users_text_stays_text(service):
    name = "x'); DROP TABLE jobs; -- \"{[bold]%s ?} :name \\ é"
    service.start_worker(name, 1)
    task = {"command": 'printf %s "$SIGMAQ_JOB_NAME@$SIGMAQ_CLUSTER"'}
    (job_id,) = service.submit(job(name, **{name: [task]}))
    service.wait_for_state(job_id, "succeeded")
    (attempt,) = service.get(f"/v1/jobs/{job_id}/attempts", output=True, cluster=name)["attempts"]
    assert attempt["stdout"] == f"{name}@{name}"
    families = text_string_to_metric_families(service.coordinator.http.get("/metrics").text)
    online = next(family for family in families if family.name == "sigmaq_machines_online")
    assert {sample.labels["cluster"]: sample.value for sample in online.samples}[name] == 1


def test_metrics_and_the_timeline_show_work_that_waits(service):
    (job_id,) = service.submit(job(eu=[{"duration": 100, "count": 6}]))

    def spans():
        timeline = service.get("/v1/timeline")["spans"]
        return sorted(span["state"] for span in timeline if span["job_id"] == job_id)

    wait_for(lambda: len(spans()) == 6 and "running" in spans())
    waiting = spans().count("planned")
    text = service.coordinator.http.get("/metrics").text
    assert f'sigmaq_work_queued_seconds{{cluster="eu"}} {100.0 * waiting}' in text
    assert f'sigmaq_machines_busy{{cluster="eu"}} {6.0 - waiting}' in text
    names = {family.name for family in text_string_to_metric_families(text)}
    assert {f"sigmaq_{n}" for n in ("plan_gap", "planning_seconds", "report_lag_seconds")} < names
    service.post(f"/v1/jobs/{job_id}/cancel")


def test_many_jobs_are_cancelled_at_one_moment(service):
    later = (job(f"later {number}", eu=[1.0], release="1h") for number in range(300))
    done, *waiting = service.submit(job("done", eu=[0.0]), *later)
    service.wait_for_state(done, "succeeded")
    answer = service.post("/v1/cancellations", {"ids": [done, 10**9, *waiting]})
    assert [(each["id"], each["state"]) for each in answer["jobs"]] == [
        (id, "cancelled") for id in waiting
    ]
    assert len({each["finished_at"] for each in answer["jobs"]}) == 1
    assert [each["id"] for each in answer["refused"]] == [done, 10**9]


def test_pruning_takes_whole_finished_batches_and_never_reuses_an_id(service):
    service.wait_until_settled()
    (old,) = service.submit(job(eu=[{"command": "echo old"}]))
    finished, unfinished = service.submit(job("a", eu=[0.0]), job("b", eu=[1.0], release="1h"))
    for job_id in (old, finished):
        service.wait_for_state(job_id, "succeeded")
    assert service.post("/v1/prune", {"older_than": "1h"}) == {"batches": 0, "jobs": 0}
    foreseen = service.post("/v1/prune", {"older_than": 0, "dry_run": True})
    assert service.post("/v1/prune", {"older_than": 0}) == foreseen
    assert service.sql("SELECT job_id FROM job_status ORDER BY 1") == [(finished,), (unfinished,)]
    assert service.value("SELECT count(*) FROM outputs") == 0
    service.post(f"/v1/jobs/{unfinished}/cancel")
    service.wait_until_settled()
    service.post("/v1/prune", {"older_than": 0})
    assert service.submit(job(eu=[0.0])) == [unfinished + 1]


@pytest.mark.parametrize(
    "path", ["/v1/jobs/999999", "/v1/batches/999999", "/v1/jobs/999999/explain"]
)
def test_what_does_not_exist_is_a_404(service, path):
    response = service.coordinator.http.get(path)
    assert response.status_code == 404
    assert "there is no" in response.json()["detail"]
