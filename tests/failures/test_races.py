"""Things that happen at once."""

import random
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.harness.deployment import job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for


@pytest.mark.usefixtures("database_url")
def test_a_job_cancelled_while_no_worker_is_up_never_runs(deployment):
    deployment.start(eu=1)
    deployment.workers["eu"].kill()  # its lease is still good, so the tasks go to Redis
    cancelled, kept = deployment.submit(job("a", eu=[counted(0, 5)]), job("b", eu=[counted()]))
    assert deployment.post(f"/v1/jobs/{cancelled}/cancel")["state"] == "cancelled"
    deployment.workers["eu"].start()
    deployment.wait_until_settled()
    assert lines(deployment.folder) == [f"{kept} eu 0"]
    assert deployment.attempts(cancelled) == []


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_cancelling_races_completion_to_one_final_state(deployment):
    deployment.start(eu=4)

    def race(seed):
        (job_id,) = deployment.submit(job(eu=[0.01]))
        time.sleep(random.Random(seed).uniform(0, 0.15))
        status = deployment.coordinator.http.post(f"/v1/jobs/{job_id}/cancel").status_code
        return job_id, {200: "cancelled", 409: "succeeded"}[status]

    with ThreadPoolExecutor(4) as threads:
        told = dict(threads.map(race, range(60)))
    deployment.wait_until_settled()
    assert dict(deployment.sql("SELECT job_id, state FROM job_status")) == told


@pytest.mark.usefixtures("database_url")
def test_a_job_whose_last_subjobs_end_together_closes_once(deployment):
    deployment.start(eu=8, us=8)
    deployment.submit(*(job(f"job {number}", eu=[gated()], us=[gated()]) for number in range(8)))
    wait_for(lambda: len(lines(deployment.folder)) == 16)
    (deployment.folder / "gate").touch()
    deployment.wait_until_settled()
    assert deployment.sql("SELECT jobs, jobs_done FROM batch_objective") == [(8, 8)]
    wait_for(
        lambda: "job_flow_seconds_count 8.0" in deployment.coordinator.http.get("/metrics").text
    )


@pytest.mark.usefixtures("database_url")
def test_one_key_sent_from_many_threads_makes_one_batch(deployment):
    deployment.start(eu=1)
    body, headers = {"jobs": [job(eu=[0.0])]}, {"Idempotency-Key": "shared"}
    with ThreadPoolExecutor(8) as threads:
        answers = list(
            threads.map(lambda _: deployment.post("/v1/batches", body, headers=headers), range(16))
        )
    assert all(answer == answers[0] for answer in answers)
    assert deployment.value("SELECT count(*) FROM job_status") == 1


@pytest.mark.long
def test_sqlite_serves_eight_writers_and_a_reader_that_never_waits(deployment):
    deployment.start(eu=4)
    finished = threading.Event()

    def write(_):
        for number in range(15):
            (job_id,) = deployment.submit(job(eu=[0.0, 0.0, 60.0 * (number % 3 == 0)]))
            if number % 3 == 0:
                deployment.post(f"/v1/jobs/{job_id}/cancel")

    def read():
        counts = []
        with closing(sqlite3.connect(deployment.folder / "sigmaq.db", timeout=0)) as user:
            while not finished.wait(0.005):
                counts.append(len(user.execute("SELECT * FROM job_status").fetchall()))
        return counts

    with ThreadPoolExecutor(9) as threads:
        reader = threads.submit(read)
        try:
            list(threads.map(write, range(8)))
        finally:
            finished.set()
    assert reader.result() == sorted(reader.result())
    deployment.wait_until_settled()
    by_state = "SELECT state, count(*) FROM job_status GROUP BY 1 ORDER BY 1"
    assert deployment.sql(by_state) == [("cancelled", 40), ("succeeded", 80)]
    assert "locked" not in deployment.coordinator.output
