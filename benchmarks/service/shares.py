"""How `--fair-share` divides machines when one user floods with tiny jobs of weight 1e12."""

import time

from benchmarks.report import check, milliseconds, table
from benchmarks.service.rig import deployed
from tests.harness.deployment import job

MACHINES = 8
SECONDS = 30
PLAIN_TASK = 1.0
# The flood's tasks: how long each takes, and its action if it does not state that truly.
FLOODS = {
    "50 ms tasks": (0.05, {"duration": 0.05}),
    "10 ms tasks": (0.01, {"duration": 0.01}),
    "0.5 s tasks, stated as 1 ms": (0.5, {"call": "chores:nap", "args": [0.5], "duration": 0.001}),
}
SHORT_JOBS = 20
_PUBLISHING_SECONDS = 0.5  # far more than a plan takes to reach Redis

_RUNS = """
    SELECT b.submitted_by, a.started_at, a.finished_at
    FROM attempts a JOIN subjobs s ON s.id = a.subjob_id
    JOIN jobs j ON j.id = s.job_id JOIN batches b ON b.id = j.batch_id"""


def new_user(deployment, name):
    token = deployment.post("/v1/tokens", {"name": name, "role": "user"})["token"]

    def submit(*jobs):
        headers = {"Authorization": f"Bearer {token}"}
        return deployment.post("/v1/batches", {"jobs": jobs}, headers=headers)["jobs"][0]["id"]

    return submit


def plain_part(deployment, since, until):
    used = {"plain": 0.0, "flood": 0.0}
    for user, start, end in deployment.sql(_RUNS):
        if user in used:
            used[user] += max(0.0, min(end or until, until) - max(start, since))
    return used["plain"] / sum(used.values())


def short_jobs(deployment):
    """For each, how long it waited, and how many other tasks started meanwhile."""
    submit, waits = new_user(deployment, "third"), []
    for _ in range(SHORT_JOBS):
        id = submit(job(eu=[0.01], weight=0))
        accepted = time.time()
        deployment.wait_for_state(id, "succeeded")
        started = deployment.value(f"SELECT started_at FROM jobs WHERE id = {id}")
        between = f"started_at > {accepted} AND started_at < {started}"
        passed = deployment.value(f"SELECT count(*) FROM attempts WHERE {between}")
        waits.append((max(started - accepted, 0.0), passed))
        time.sleep(_PUBLISHING_SECONDS)
    return waits


def contest(name, seconds, task):
    with deployed() as deployment:
        deployment.start("--fair-share", eu=MACHINES)
        flood, plain = new_user(deployment, "flood"), new_user(deployment, "plain")
        work = MACHINES * 2 * SECONDS
        tiny = (job(f"j{n}", eu=[task], weight=1e12) for n in range(int(work * 0.6 / seconds)))
        deployment.wait_for_state(flood(*tiny), "succeeded", 120)
        time.sleep(3)  # the flood has every machine, and a history
        plain(job(eu=[{"duration": PLAIN_TASK, "count": work}]))
        since = time.time()
        time.sleep(SECONDS + 1)
        parts = [plain_part(deployment, since, since + span) for span in (10, SECONDS)]
        waits, passed = map(sorted, zip(*short_jobs(deployment), strict=True))
        backlogs = deployment.value("SELECT count(*) FROM user_shares WHERE tasks_queued > 0")
        check(backlogs == 2, "a backlog ran out before the end")
    middle = SHORT_JOBS // 2
    return name, *(f"{part:.1%}" for part in parts), milliseconds(waits[middle], 0), passed[middle]


def start_order(*flags):
    """Of one user's jobs on one machine, all planned before the first starts."""
    with deployed() as deployment:
        deployment.start("--time-limit", 0, *flags, eu=1)
        deployment.post("/v1/clusters/eu/drain")
        submit = new_user(deployment, "alone")
        submit(*(job(f"j{n}", eu=[0.02 + n % 7 / 100] * 2, weight=1 + n % 11) for n in range(60)))
        deployment.post("/v1/clusters/eu/resume")
        deployment.wait_until_settled()
        return deployment.sql("SELECT job, task FROM task_runs ORDER BY started_at")


def run(_):
    headers = ["the flood", "other's part in 10 s", f"in {SECONDS} s"]
    headers += ["a third's job waits, median", "tasks that start meanwhile, median"]
    rows = (contest(name, *flood) for name, flood in FLOODS.items())
    table(f"Two equal users on {MACHINES} machines", headers, rows)
    same = start_order("--fair-share") == start_order()
    check(same, "one user's tasks started in another order with --fair-share")
    table("One user alone", ["measure", "figure"], [("the order of starts", "the same")])
