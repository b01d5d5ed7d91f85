"""How quickly the service starts work, takes submissions, and copes with distance and width."""

import multiprocessing
import statistics
import time

import psutil

import sigmaq
from benchmarks.report import check, milliseconds, table
from benchmarks.service.rig import cpu_seconds, deployed, percentile, seconds_to_record
from tests.harness.deployment import TOKEN, job

CLIENTS, SUBMITTING_SECONDS = 8, 30


def first_start():
    """The client and Redis share this machine's clock."""
    delays = []
    with deployed() as deployment:
        deployment.start(eu=4)
        for _ in range(200):
            time.sleep(0.15)
            sent = time.time()
            (job_id,) = deployment.submit(job(eu=[0.0]))
            time.sleep(0.1)  # asking sooner would compete with what is measured
            deployment.wait_for_state(job_id, "succeeded")
            delays.append(
                deployment.value(f"SELECT started_at FROM jobs WHERE id = {job_id}") - sent
            )
    yield "submission to first start, median", milliseconds(statistics.median(delays))
    yield "the same, 99th percentile", milliseconds(percentile(delays, 0.99))


def _keep_submitting(url, until):
    with sigmaq.Client(url, TOKEN) as client:
        while time.time() < until:
            client.submit({"jobs": [job(eu=[0.0])]})


def submissions():
    with deployed() as deployment:
        deployment.start(eu=4)
        arguments = deployment.coordinator.url, time.time() + SUBMITTING_SECONDS
        clients = [
            multiprocessing.Process(target=_keep_submitting, args=arguments) for _ in range(CLIENTS)
        ]
        for client in clients:
            client.start()
        for client in clients:
            client.join()
        deployment.wait_until_settled()
        span = deployment.value(
            "SELECT max(finished_at) - (SELECT min(submitted_at) FROM batches) FROM jobs"
        )
        rate = deployment.value("SELECT count(*) FROM jobs WHERE state = 'succeeded'") / span
    what = (
        f"one-job submissions from {CLIENTS} clients for {SUBMITTING_SECONDS} s, accepted and run"
    )
    yield what, f"{rate:,.0f} a second"


def wide():
    clusters = {f"site{number}": 50 for number in range(20)}
    with deployed() as deployment:
        deployment.start(**clusters)
        tasks = {name: [{"duration": 1, "count": 25}] for name in clusters}
        began = time.perf_counter()
        deployment.submit(*(job(f"job {number}", **tasks) for number in range(20)))
        deployment.wait_until_settled(600)
        took = time.perf_counter() - began
        done = deployment.value("SELECT sum(tasks_done) FROM job_status")
        check(done == 10_000, f"{done:,} of 10,000 tasks were done on 20 clusters")
        yield "20 clusters of 50 machines, 10 s of work for each", f"{took:.1f} s"
        time.sleep(3)
        processes = psutil.Process().children(recursive=True)
        before, seconds = cpu_seconds(processes), 30
        time.sleep(seconds)
        share = (cpu_seconds(processes) - before) / seconds
    yield "that stack idle, all 22 processes", f"{share:.1%} of a core"


def distant():
    with deployed() as deployment:
        deployment.start()
        deployment.start_worker("far", 8, redis=deployment.start_proxy(delay=0.025).url)
        seconds_to_record(deployment, job(far=[0.2] * 16))
        busy = 20 / seconds_to_record(deployment, job(far=[1.0] * 160))
    yield "1 s tasks, 50 ms round trip to Redis", f"{busy:.1%} busy"


def client_start():
    with deployed() as deployment:
        deployment.start(eu=1)
        times = []
        for _ in range(9):
            began = time.perf_counter()
            assert deployment.cli("jobs").returncode == 0
            times.append(time.perf_counter() - began)
    median = statistics.median(times)
    yield "`sigmaq jobs`, start to exit", milliseconds(median)


def run(_):
    parts = first_start, submissions, wide, distant, client_start
    table("Responsiveness", ["measure", "figure"], (row for part in parts for row in part()))
