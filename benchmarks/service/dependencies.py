"""How soon a job follows its parent, and how the cost of live pipelines grows with their size."""

import statistics
import time

from benchmarks.report import check, milliseconds, table
from benchmarks.service.rig import deployed, percentile
from tests.harness.deployment import job
from tests.harness.invariants import check_invariants
from tests.harness.waiting import wait_for

LINKS = 100
STAGES = 5


def step(number, parents, seconds=0.0):
    return job(f"j{number}", eu=[seconds]) | {"after": [f"j{parent}" for parent in parents]}


def chain(size, seconds=0.0):
    return [step(number, [number - 1] if number else [], seconds) for number in range(size)]


def fan_in(size):
    return [*(step(number, []) for number in range(size)), step(size, range(size))]


def pipelines(size):
    return [step(number, [number - 1] if number % STAGES else []) for number in range(size)]


def run_to_the_end(deployment, jobs):
    """Seconds from before the request until SQL has every end."""
    began = time.perf_counter()
    deployment.submit(*jobs)
    unsettled = "SELECT id FROM jobs WHERE settled_at IS NULL LIMIT 1"
    wait_for(lambda: not deployment.sql(unsettled), 3600)
    seconds = time.perf_counter() - began
    check(not deployment.sql("SELECT id FROM jobs WHERE state != 'succeeded'"), "a job failed")
    return seconds


def handover():
    with deployed() as deployment:
        deployment.start(eu=4)
        run_to_the_end(deployment, chain(LINKS + 1, seconds=0.1))
        delays = deployment.sql(
            "SELECT child.started_at - parent.finished_at FROM job_dependencies "
            "JOIN jobs child ON child.id = job_id JOIN jobs parent ON parent.id = parent_id"
        )
    delays = [delay for (delay,) in delays]
    yield "median", milliseconds(statistics.median(delays))
    yield "99th percentile", milliseconds(percentile(delays, 0.99))


def growth(share):
    shapes = [
        ("a chain", chain, 10_000),
        ("parents of one job", fan_in, 10_000),
        (f"pipelines of {STAGES} jobs", pipelines, 100_000),
    ]
    for name, shape, size in shapes:
        size, costs = max(10, round(share * size)), []
        for jobs in (shape(size // 10), shape(size)):
            with deployed() as deployment:
                deployment.start(eu=4)
                costs.append(run_to_the_end(deployment, jobs) / len(jobs))
                check_invariants(deployment.sql)
        tenth, whole = costs
        figures = milliseconds(whole, 2), milliseconds(tenth, 2), f"{whole / tenth:.2f} ×"
        yield name, f"{size:,}", *figures


def add_options(parser):
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of jobs")


def run(options):
    table("From a parent's end to its child's start", ["measure", "figure"], handover())
    headers = ["shape", "jobs", "for each job", "at a tenth of the size", "growth"]
    table("Live pipelines", headers, growth(options.scale))
