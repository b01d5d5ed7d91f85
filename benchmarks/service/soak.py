"""20,000 tasks while workers, Redis and the coordinator are killed and paused at random."""

import random
import statistics
import time
from collections import defaultdict
from contextlib import closing, suppress

import httpx

from benchmarks.report import check, table
from benchmarks.service.rig import deployed
from tests.harness.deployment import job
from tests.harness.invariants import check_invariants
from tests.harness.servers import PostgresServer
from tests.harness.tasks import counted, lines
from tests.harness.waiting import wait_for

BATCHES, JOBS_IN_A_BATCH, TASKS_AT_A_SITE = 50, 10, 20
SITES, LEASE = ("eu", "us"), 2.0
TASKS = BATCHES * JOBS_IN_A_BATCH * len(SITES) * TASKS_AT_A_SITE


class Soak:
    def __init__(self, deployment, seed):
        self.deployment, self.rng = deployment, random.Random(seed)
        deployment.start()
        self.workers = [deployment.start_worker(site, 4) for site in SITES for _ in range(2)]
        self.recoveries = defaultdict(list)

    def run(self):
        """Each batch is submitted just before a fault, so that every fault meets running work."""
        for number in range(BATCHES):
            self._submit(number)
            time.sleep(self.rng.uniform(0, 0.5))
            self._fault()
        while self._unfinished():
            self._fault()

    def _submit(self, number):
        def tasks():
            return [counted(round(self.rng.uniform(0.05, 0.3), 2), TASKS_AT_A_SITE)]

        jobs = [
            job(f"job {n}", weight=self.rng.choice([1, 2, 5, 10]), **{s: tasks() for s in SITES})
            for n in range(JOBS_IN_A_BATCH)
        ]
        request = {"json": {"jobs": jobs}, "headers": {"Idempotency-Key": str(number)}}

        def accepted():
            with suppress(httpx.TransportError):
                return self.deployment.coordinator.http.post("/v1/batches", **request).is_success

        wait_for(accepted, 120)

    def _fault(self):
        deployment, rng = self.deployment, self.rng
        victims = {"worker": rng.choice(self.workers), "Redis": deployment.redis}
        victims["coordinator"] = deployment.coordinator
        name, how = rng.choice(list(victims)), rng.choice(["kill", "pause"])
        getattr(victims[name], how)()
        time.sleep(rng.uniform(0.1, 1.5 * LEASE))
        victims[name].start() if how == "kill" else victims[name].resume()
        mended = time.time()
        wait_for(lambda: self._flowing(mended), 120, f"work to resume after: {how} {name}")
        self.recoveries[f"{how} {name}"].append(time.time() - mended)

    def _flowing(self, since):
        """Whether each site that has work has recorded a success that started after `since`."""
        fresh = self.deployment.sql(
            "SELECT DISTINCT s.cluster FROM attempts a JOIN subjobs s ON s.id = a.subjob_id "
            "WHERE a.finished_at > :since AND a.started_at > :since AND a.state = 'succeeded'",
            since=since,
        )
        waiting = self.deployment.sql("SELECT cluster FROM cluster_status WHERE tasks_queued > 0")
        return set(waiting) <= set(fresh)

    def _unfinished(self):
        return self.deployment.value("SELECT count(*) FROM jobs WHERE settled_at IS NULL")


def _objective_error(deployment):
    sqlite = deployment.database_url.startswith("sqlite")
    seconds = (
        "(strftime('%s', substr({0}, 1, 19)) + substr({0}, 20))"
        if sqlite
        else "extract(epoch FROM {0})"
    ).format
    recomputed = deployment.value(f"""
        SELECT sum(j.weight * (last.at - {seconds("j.submitted_at")})) FROM job_status j
        JOIN (SELECT job_id, max({seconds("finished_at")}) AS at FROM task_runs
              WHERE state = 'succeeded' GROUP BY job_id) last ON last.job_id = j.job_id""")
    return abs(
        recomputed / deployment.value("SELECT sum(weighted_completion) FROM batch_objective") - 1
    )


def _report(title, deployment, recoveries):
    check_invariants(deployment.sql)
    jobs = deployment.value("SELECT count(*) FROM job_status WHERE state = 'succeeded'")
    successes = deployment.value("SELECT count(*) FROM task_runs WHERE state = 'succeeded'")
    faults, runs = sum(map(len, recoveries.values())), lines(deployment.folder)
    error, all_jobs = _objective_error(deployment), BATCHES * JOBS_IN_A_BATCH
    checks = [
        ("faults", faults, "at least 50", faults >= 50),
        ("jobs that succeeded", jobs, all_jobs, jobs == all_jobs),
        ("recorded successes", successes, TASKS, successes == TASKS),
        ("tasks that really ran", len(set(runs)), TASKS, len(set(runs)) == TASKS),
        (
            "objective from `task_runs`, relative error",
            f"{error:.0e}",
            "at most 1e-6",
            error <= 1e-6,
        ),
    ]
    rows = [(what, found) for what, found, _, _ in checks]
    rows.append(("repeated runs", len(runs) - len(set(runs))))
    for fault, times in sorted(recoveries.items()):
        figures = f"median {statistics.median(times):.1f} s, worst {max(times):.1f} s"
        rows.append((f"recovery: {fault} ({len(times)} times)", figures))
    table(title, ["measure", "figure"], rows)
    for what, found, expected, holds in checks:
        check(holds, f"{what}: {found}, and it should be {expected}")


def _soak(title, database, seed):
    with deployed(database, LEASE) as deployment:
        soak = Soak(deployment, seed)
        soak.run()
        _report(title, deployment, soak.recoveries)


def add_options(parser):
    parser.add_argument("--seed", type=int, default=0, help="of the work and the faults")
    parser.add_argument("--postgres", action="store_true", help="keep the record in PostgreSQL")


def run(options):
    if not options.postgres:
        return _soak("Soak on SQLite", None, options.seed)
    with closing(PostgresServer()) as postgres:
        return _soak("Soak on PostgreSQL", postgres.new_database(), options.seed)
