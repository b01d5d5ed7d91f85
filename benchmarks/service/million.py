"""A million queued tasks on a thousand simulated machines, run to the end."""

import random
import time

from benchmarks.measuring import peak_megabytes
from benchmarks.report import check, table
from benchmarks.service.backlog import one_more_job
from benchmarks.service.rig import deployed
from tests.harness.deployment import job
from tests.harness.waiting import wait_for

CLUSTERS = {f"site{number}": 100 for number in range(10)}
TASKS = 1_000_000
SITES_OF_A_JOB, TASKS_AT_A_SITE = 5, 20
SHORTEST, LONGEST = 0.1, 0.5  # seconds


def _jobs(count):
    rng = random.Random(0)
    for number in range(count):
        tasks = {
            site: [round(rng.uniform(SHORTEST, LONGEST), 3) for _ in range(TASKS_AT_A_SITE)]
            for site in rng.sample(list(CLUSTERS), SITES_OF_A_JOB)
        }
        yield job(f"job {number}", weight=rng.choice([1, 2, 5, 10]), **tasks)


def measures(tasks):
    jobs = list(_jobs(tasks // (SITES_OF_A_JOB * TASKS_AT_A_SITE)))
    with deployed() as deployment:
        deployment.start(**CLUSTERS)
        began = time.perf_counter()
        ids = deployment.submit(*jobs)
        yield "committed", f"{time.perf_counter() - began:.1f} s"
        wait_for(lambda: deployment.sql("SELECT 1 FROM attempts LIMIT 1"), 300)
        yield "first start", f"{time.perf_counter() - began:.1f} s"
        yield from one_more_job(deployment, "site0")
        unsettled = "SELECT 1 FROM jobs WHERE settled_at IS NULL LIMIT 1"
        wait_for(lambda: time.sleep(0.5) or not deployment.sql(unsettled), 3600)
        took = time.perf_counter() - began
        done = deployment.value(f"SELECT sum(tasks_done) FROM jobs WHERE id <= {ids[-1]}")
        check(done == tasks, f"{done:,} of {tasks:,} tasks were done")
        work = tasks * (SHORTEST + LONGEST) / 2 / sum(CLUSTERS.values())
        yield "all recorded", f"{took:.0f} s, for {work:.0f} s of work on each machine"
        lost = deployment.value("SELECT count(*) FROM attempts WHERE state = 'lost'")
        yield "lost attempts", lost
        peak = peak_megabytes(deployment.coordinator.pid)
        yield "the coordinator's peak memory", f"{peak:,.0f} MB"


def run(options):
    tasks = options.tasks or TASKS
    table(f"{tasks:,} tasks", ["measure", "figure"], measures(tasks))
