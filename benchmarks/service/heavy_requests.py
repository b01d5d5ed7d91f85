"""The cases of `bystanders`. Each prepares, yields, and then does what is measured."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

import sigmaq
from benchmarks.measuring import ROOT
from benchmarks.report import check
from benchmarks.service.rig import wait_until_calm
from sigmaq.limits import MAX_CANCELLED_AT_ONCE
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import Process
from tests.harness.waiting import wait_for

MACHINES = 4
PATIENCE = 900
QUIET_SECONDS = 10
HUGE = job("huge", eu=[{"duration": 0.05, "count": 5_000_000}])
MEGABYTE_RESULT = r"""printf '"%01000000d"' $SIGMAQ_TASK_INDEX > $SIGMAQ_RESULT"""


def quiet(deployment):
    deployment.start(eu=MACHINES)
    yield
    time.sleep(QUIET_SECONDS)


def large_env(deployment):
    deployment.start(eu=256)
    env = {f"PART_{number}": "x" * 100_000 for number in range(10)}
    yield
    (id,) = deployment.submit(job(eu=[{"command": "true", "env": env, "count": 256}]))
    deployment.wait_for_state(id, "succeeded", PATIENCE)


def huge_dry_runs(deployment):
    deployment.start(eu=MACHINES)
    yield
    _dry_runs(deployment, HUGE, 8)


def dry_runs_beside_a_backlog(deployment):
    deployment.start(eu=MACHINES)
    _queue(deployment, _small_jobs(20_000, seconds=0.05))
    yield
    _dry_runs(deployment, job(eu=[1.0]), 20)


def idle_waiters(deployment):
    deployment.start(eu=MACHINES)
    ids = _queue(deployment, _small_jobs(1000, release=3600))
    command = [sys.executable, "-m", "benchmarks.service.idle_waiters"]
    command += [deployment.coordinator.url, TOKEN, *map(str, ids)]
    waiters = deployment.own(Process(command, deployment.folder / "waiters.log", cwd=ROOT).start())
    wait_for(lambda: "all are waiting" in waiters.output, PATIENCE, "the waiters", pause=0.5)
    coordinator = psutil.Process(deployment.coordinator.pid)
    wait_until_calm(coordinator)
    # This span holds a whole number of each waiter's renewals, and no bystander's task.
    print(f"\n1,000 idle waiters alone: {coordinator.cpu_percent(60):.1f}% of a core\n")
    yield
    time.sleep(2 * QUIET_SECONDS)
    check(waiters.running, "a waiter's wait ended before its job")


def huge_submission(deployment):
    deployment.start(eu=MACHINES)
    yield
    (id,) = deployment.submit(HUGE)
    deployment.wait_for_state(id, "running", PATIENCE)
    time.sleep(QUIET_SECONDS)


def huge_cancellation(deployment):
    deployment.start(eu=MACHINES)
    (id,) = _queue(deployment, [HUGE])
    yield
    _cancel(deployment, id)


def cancelling_50000_children(deployment):
    deployment.start(eu=MACHINES)
    children = _small_jobs(50_000, after=("parent",))
    parent, *_ = _queue(deployment, [job("parent", eu=[3600.0]), *children])
    yield
    _cancel(deployment, parent)


def cancelling_50000_jobs(deployment):
    deployment.start(eu=MACHINES)
    ids = _queue(deployment, _small_jobs(50_000, seconds=0.05))
    yield
    for first in range(0, len(ids), MAX_CANCELLED_AT_ONCE):
        deployment.post("/v1/cancellations", {"ids": ids[first : first + MAX_CANCELLED_AT_ONCE]})
    _wait_for_cancellations(deployment)


def retrying_a_chain_of_20000(deployment):
    deployment.start(eu=MACHINES)
    links = [job(f"j{n}", eu=[1.0], after=(f"j{n - 1}",)) for n in range(1, 20_000)]
    head, *_ = _queue(deployment, [job("j0", eu=[3600.0]), *links])
    _cancel(deployment, head)
    yield
    again = deployment.post(f"/v1/jobs/{head}/retry")["jobs"]
    check(len(again) == 20_000, "the retry did not bring the whole chain back")
    deployment.wait_for_state(again[0]["id"], "running", PATIENCE)
    time.sleep(QUIET_SECONDS)


def pruning_200000_jobs(deployment):
    deployment.start(eu=MACHINES)
    children = _small_jobs(199_999, after=("parent",))
    parent, *_ = _queue(deployment, [job("parent", eu=[3600.0]), *children])
    _cancel(deployment, parent)
    began = time.time()
    yield
    # The bystander's own jobs are too young to be pruned.
    done = deployment.cli("prune", "--older-than", f"{time.time() - began:.3f}s", timeout=PATIENCE)
    check(done.returncode == 0, f"prune failed: {done.stderr}")
    left = deployment.value("SELECT count(*) FROM job_status WHERE name != 'bystander'")
    check(left == 0, f"prune left {left:,} jobs")


def twelve_inputs_of_50_mb(deployment):
    deployment.start(eu=MACHINES)
    parents = [job(f"p{n}", eu=[_megabyte_results(50, salt=n)]) for n in range(12)]
    ids = deployment.submit(*parents)
    deployment.wait_until_settled(PATIENCE)
    yield
    count = "cat $SIGMAQ_INPUTS/*.json | wc -c > $SIGMAQ_RESULT"
    inputs = {f"p{n}": id for n, id in enumerate(ids)}
    (child,) = deployment.submit(job(eu=[{"command": count, "inputs": inputs}]))
    deployment.wait_for_state(child, "succeeded", PATIENCE)
    (row,) = deployment.get(f"/v1/jobs/{child}/results")["results"]
    check(row["result"] > 600e6, f"the child read only {row['result']:,} bytes")


def reading_600_results_of_1_mb(deployment):
    deployment.start(eu=MACHINES)
    (id,) = deployment.submit(job(eu=[_megabyte_results(600)]))
    deployment.wait_until_settled(PATIENCE)
    yield
    with sigmaq.Client(deployment.coordinator.url, TOKEN) as client:
        check(len(client.results(id)) == 600, "some results were not read")


def distant_releases(deployment):
    deployment.start(eu=MACHINES)
    _queue(deployment, _small_jobs(20_000, release=86_400))
    yield
    time.sleep(QUIET_SECONDS)


def _small_jobs(count, seconds=1.0, **settings):
    return [job(f"job {number}", eu=[seconds], **settings) for number in range(count)]


def _megabyte_results(count, salt=0):
    """`salt` makes the results of one job differ from another's."""
    return {"command": MEGABYTE_RESULT.replace('"%', f'"{salt}%'), "count": count}


def _queue(deployment, jobs):
    """Submit the jobs, and wait until they have been planned."""
    ids = deployment.submit(*jobs)
    planned = f"SELECT predicted_finish_at FROM job_status WHERE job_id = {ids[-1]}"
    wait_for(lambda: deployment.value(planned), PATIENCE, "a forecast", pause=0.5)
    time.sleep(QUIET_SECONDS)
    return ids


def _cancel(deployment, id):
    deployment.post(f"/v1/jobs/{id}/cancel")
    _wait_for_cancellations(deployment)


def _wait_for_cancellations(deployment):
    unsettled = "SELECT 1 FROM jobs WHERE settled_at IS NULL AND state = 'cancelled' LIMIT 1"
    wait_for(lambda: not deployment.sql(unsettled), PATIENCE, "the jobs to settle", pause=0.5)
    time.sleep(2)


def _dry_runs(deployment, work, count):
    def dry_run(_):
        return deployment.coordinator.http.post("/v1/previews", json={"jobs": [work]}, timeout=None)

    with ThreadPoolExecutor(count) as pool:
        statuses = [answer.status_code for answer in pool.map(dry_run, range(count))]
    check(200 in statuses, f"no dry run was answered: {statuses}")
    if refused := count - statuses.count(200):
        print(f"\n{refused} of {count} dry runs were refused\n")


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        quiet,
        large_env,
        huge_dry_runs,
        dry_runs_beside_a_backlog,
        idle_waiters,
        huge_submission,
        huge_cancellation,
        cancelling_50000_children,
        cancelling_50000_jobs,
        retrying_a_chain_of_20000,
        pruning_200000_jobs,
        twelve_inputs_of_50_mb,
        reading_600_results_of_1_mb,
        distant_releases,
    )
}
