"""A million queued tasks on a thousand simulated machines, run to the end."""

import random
import time
from functools import partial

from benchmarks.measuring import peak_megabytes
from benchmarks.report import check, table
from benchmarks.service.backlog import one_more_job
from benchmarks.service.rig import deployed
from tests.harness.deployment import job
from tests.harness.waiting import wait_for

CLUSTERS = {f"site{number}": 100 for number in range(10)}
TASKS = 1_000_000
SITES_OF_A_JOB, TASKS_AT_A_SITE = 5, 20
# Seconds. The first jobs leave a small host time to spare, and the rest take all that it has.
SLOW, QUICK = (1.0, 3.0), (0.001, 0.01)
SLOW_JOBS, SLOW_WEIGHT = 200, 10_000


def _jobs(count):
    rng = random.Random(0)
    for number in range(count):
        slow = number < SLOW_JOBS
        seconds = partial(rng.uniform, *(SLOW if slow else QUICK))
        tasks = {
            site: [round(seconds(), 4) for _ in range(TASKS_AT_A_SITE)]
            for site in rng.sample(list(CLUSTERS), SITES_OF_A_JOB)
        }
        weight = rng.choice([1, 2, 5, 10]) * (SLOW_WEIGHT if slow else 1)
        yield job(f"job {number}", weight=weight, **tasks)


def _wait_until_settled(deployment, last_job):
    unsettled = f"SELECT 1 FROM jobs WHERE settled_at IS NULL AND id <= {last_job} LIMIT 1"
    wait_for(lambda: not deployment.sql(unsettled), 3600, pause=0.5)


def measures(tasks):
    jobs = list(_jobs(tasks // (SITES_OF_A_JOB * TASKS_AT_A_SITE)))
    with deployed() as deployment:
        deployment.start(**CLUSTERS)
        began = time.perf_counter()
        ids = deployment.submit(*jobs)
        yield "committed", f"{time.perf_counter() - began:.1f} s"
        wait_for(lambda: deployment.sql("SELECT 1 FROM attempts LIMIT 1"), 300)
        yield "first start", f"{time.perf_counter() - began:.1f} s"
        yield from one_more_job(deployment, "site0", 10, " among tasks of seconds")
        _wait_until_settled(deployment, ids[:SLOW_JOBS][-1])
        yield from one_more_job(deployment, "site0", 5, " with every core busy")
        _wait_until_settled(deployment, ids[-1])
        took = time.perf_counter() - began
        done = deployment.value(f"SELECT sum(tasks_done) FROM jobs WHERE id <= {ids[-1]}")
        check(done == tasks, f"{done:,} of {tasks:,} tasks were done")
        yield "all recorded", f"{took:.0f} s"
        lost = deployment.value("SELECT count(*) FROM attempts WHERE state = 'lost'")
        yield "lost attempts", lost
        peak = peak_megabytes(deployment.coordinator.pid)
        yield "the coordinator's peak memory", f"{peak:,.0f} MB"


def run(options):
    tasks = options.tasks or TASKS
    table(f"{tasks:,} tasks", ["measure", "figure"], measures(tasks))
