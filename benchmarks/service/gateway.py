"""What the gateway costs: calls a second, idle workers, and short tasks at a far site."""

import random
import statistics
import threading
import time

import psutil

from benchmarks.report import check, table
from benchmarks.service.contest import MACHINES, hold, on_one_site
from benchmarks.service.rig import cpu_seconds, deployed, seconds_to_record
from benchmarks.service.throughput import CALL, TASKS
from tests.harness.deployment import LINKS, job
from tests.harness.site import Puppet

IDLE_WORKERS, IDLE_SITES, IDLE_SECONDS = 200, 10, 30
BEAT_SECONDS = 2.0  # a worker's, at the default lease
FAR_MACHINES, FAR_TASKS, FAR_TASK_SECONDS, ROUND_TRIP_SECONDS = 8, 3_200, 0.05, 0.1
LONG_TASKS = [5.0 - number / 20 for number in range(80)]  # unequal, so that they end apart
HEAVY_JOBS = 10
CONTENDERS = {link: on_one_site(f"by {link}", CALL, link) for link in LINKS}


def _stay_idle(url, token, cluster, over):
    """All that an idle worker does: it joins, and then only sends heartbeats."""
    worker = Puppet(url, token, cluster, speeds=[1.0] * MACHINES).join()
    while not over.wait(BEAT_SECONDS):
        worker.beat()
    worker.close()


def idle():
    sites, over = [f"site{number}" for number in range(IDLE_SITES)], threading.Event()
    with deployed(link="gateway") as deployment:
        url = deployment.start().coordinator.url
        for site in sites * (IDLE_WORKERS // IDLE_SITES):
            arguments = url, deployment.worker_token(site), site, over
            threading.Thread(target=_stay_idle, args=arguments, daemon=True).start()
            time.sleep(BEAT_SECONDS / IDLE_WORKERS)  # real ones do not beat in step
        for site in sites:
            deployment.wait_for_machines(site, MACHINES * IDLE_WORKERS // IDLE_SITES)
        coordinator = psutil.Process(deployment.coordinator.pid)
        time.sleep(deployment.lease)  # for the plans that their arrival calls for
        before = cpu_seconds([coordinator])
        time.sleep(IDLE_SECONDS)
        share = (cpu_seconds([coordinator]) - before) / IDLE_SECONDS
        present = deployment.value("SELECT count(*) FROM workers")
        over.set()
    check(present == IDLE_WORKERS, f"{present} of {IDLE_WORKERS} idle workers kept their leases")
    yield f"{IDLE_WORKERS} idle workers, the coordinator", f"{share:.1%} of a core"


def _heavy_jobs(deployment, tasks):
    """Each one's wait behind these, by its own clock, and how many tasks started meanwhile."""
    (backlog,) = deployment.submit(job(far=tasks))
    deployment.wait_for_state(backlog, "running")
    clock = {"command": ["date", "+%s.%N"], "duration": 0.01}
    spans = []
    for _ in range(HEAVY_JOBS):
        time.sleep(random.uniform(0.3, 0.5))
        sent = time.time()
        (heavy,) = deployment.submit(job(far=[clock], weight=1e6))
        deployment.wait_for_state(heavy, "succeeded")
        (attempt,) = deployment.get(f"/v1/jobs/{heavy}/attempts", output=True)["attempts"]
        spans.append((heavy, sent, float(attempt["stdout"])))
    deployment.post(f"/v1/jobs/{backlog}/cancel")
    deployment.wait_until_settled()
    passing = """SELECT count(*) FROM attempts WHERE started_at > :sent
                 AND started_at < (SELECT started_at FROM jobs WHERE id = :heavy)"""
    passed = [deployment.value(passing, heavy=heavy, sent=sent) for heavy, sent, _ in spans]
    return [began - sent for _, sent, began in spans], passed


def far():
    work, short = FAR_TASKS * FAR_TASK_SECONDS / FAR_MACHINES, [FAR_TASK_SECONDS] * FAR_TASKS
    for link in LINKS:
        with deployed(link=link) as deployment:
            proxy = deployment.start().start_link_proxy(delay=ROUND_TRIP_SECONDS / 2)
            deployment.start_worker("far", FAR_MACHINES, via=proxy)
            seconds_to_record(deployment, job(far=short[: 2 * FAR_MACHINES]))
            busy = work / seconds_to_record(deployment, job(far=short))
            yield f"50 ms tasks, 100 ms round trip, by {link}", f"{busy:.1%} busy"
            waits, _ = _heavy_jobs(deployment, short)
            usual, worst = (pick(waits) / ROUND_TRIP_SECONDS for pick in (statistics.median, max))
            yield "a heavy job behind them", f"median {usual:.1f} round trips, worst {worst:.1f}"
            _, passed = _heavy_jobs(deployment, LONG_TASKS)
            next_up = f"{passed.count(0)} of {HEAVY_JOBS} had the next free machine"
            yield "behind tasks of seconds", f"{next_up}; most tasks before one: {max(passed)}"


def run(options):
    hold("No-op calls", CONTENDERS, [("gateway", "redis")], options.tasks or TASKS, options)
    table("The gateway", ["measure", "figure"], (row for part in (idle, far) for row in part()))
