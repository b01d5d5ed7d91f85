"""Whether costs stay flat as the backlog and the database grow."""

import json
import random
import statistics
import threading
import time
from functools import partial
from itertools import chain

import psutil

from benchmarks.measuring import peak_megabytes, timed
from benchmarks.report import check, milliseconds, table
from benchmarks.service.rig import deployed, seconds_to_record, wait_until_calm
from tests.harness.deployment import job
from tests.harness.waiting import wait_for

PROBE_TASKS = 20_000


def large_submission(file):
    body = file.read_bytes()
    with deployed() as deployment:
        http = deployment.start().coordinator.http
        answers = []
        planned = threading.Event()

        def keep_asking():
            while not planned.wait(0.05):
                answers.append(timed(deployment.get, "/v1/jobs", limit=1).seconds)

        asker = threading.Thread(target=keep_asking)
        asker.start()
        began = time.perf_counter()
        assert http.post("/v1/batches", content=body).is_success
        committed = time.perf_counter() - began
        wait_for(lambda: deployment.sql("SELECT 1 FROM plans WHERE jobs = 10000"), 120)
        took = time.perf_counter() - began
        planned.set()
        asker.join()
        yield "google-10000 committed, and planned", f"{committed:.1f} s, {took:.1f} s"
        check(bool(answers), "no status request was answered during the submission")
        slowest = f"{len(answers)} answered, the slowest in {milliseconds(max(answers))}"
        yield "status requests meanwhile", slowest

        cluster = json.loads(body)["clusters"][0]
        deployment.start_worker(cluster["name"], cluster["machines"])
        yield from one_more_job(deployment, cluster["name"])
        peak = peak_megabytes(deployment.coordinator.pid)
        yield "the coordinator's peak memory", f"{peak:,.0f} MB"


def one_more_job(deployment, cluster, tries=15, when=""):
    accepted, published = [], []
    for _ in range(tries):
        time.sleep(1.5)
        began = time.time()
        (job_id,) = deployment.submit(job(**{cluster: [1.0]}, weight=1e9))
        accepted.append(time.time() - began)
        published.append(wait_for(partial(_published_by, deployment, cluster, job_id), 120) - began)
    for what, times in [("accepted", accepted), ("in the published order", published)]:
        median, worst = milliseconds(statistics.median(times)), milliseconds(max(times))
        yield f"one more job{when}, {what}", f"median {median}, worst {worst}"


def _published_by(deployment, cluster, job_id):
    """Now, if its task is in Redis. If a machine took it between two looks, its start."""
    subjob = deployment.value(f"SELECT id FROM subjobs WHERE job_id = {job_id}")
    if deployment.redis.call("HEXISTS", f"sigmaq:cluster:{cluster}", f"queue:{subjob}"):
        return time.time()
    return deployment.value(f"SELECT started_at FROM jobs WHERE id = {job_id}")


def _costs(deployment):
    """Seconds for each task of a heavy job, and for each look-up of a job by its id."""
    process, rates = psutil.Process(deployment.coordinator.pid), []
    for _ in range(3):
        wait_until_calm(process)
        probe = job(eu=[{"duration": 0, "count": PROBE_TASKS}], weight=1e6)
        rates.append(seconds_to_record(deployment, probe) / PROBE_TASKS)
    wait_until_calm(process)
    last, rng = deployment.value("SELECT max(job_id) FROM job_status"), random.Random(0)
    query = "SELECT * FROM job_status WHERE job_id = :id"
    look_ups = [timed(deployment.sql, query, id=rng.randint(1, last)).seconds for _ in range(2000)]
    return statistics.median(rates), statistics.median(look_ups)


def _with_backlog(jobs):
    """The backlog waits at the probe's own cluster; each task is short enough to give way."""
    with deployed() as deployment:
        deployment.start(eu=4)
        tasks = [{"duration": 0.05, "count": 30}]
        deployment.submit(*(job(f"job {number}", eu=tasks) for number in range(jobs)))
        return _costs(deployment)


def _with_history(tasks):
    with deployed() as deployment:
        deployment.start(eu=4)
        finished = [{"duration": 0, "count": 100}]
        deployment.submit(*(job(f"job {number}", eu=finished) for number in range(tasks // 100)))
        deployment.wait_until_settled(3600)
        return _costs(deployment)


def growth():
    cases = {
        "300,000 queued tasks against 30,000": (_with_backlog(1000), _with_backlog(10_000)),
        "a million finished tasks against a thousand": (_with_history(1000), _with_history(10**6)),
    }
    for case, (small, large) in cases.items():
        for what, before, after in zip(
            ["a task", "a `job_status` look-up"], small, large, strict=True
        ):
            figures = f"{after / before:.2f} × ({1e6 * after:.0f} µs against {1e6 * before:.0f})"
            yield f"{case}: {what}", figures


def run(options):
    rows = chain(large_submission(options.data.workload("google-10000")), growth())
    table("Backlog", ["measure", "figure"], rows)
