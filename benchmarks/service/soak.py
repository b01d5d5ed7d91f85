"""Every kind of task runs while processes are killed, stopped and paused, and Redis has faults."""

import csv
import random
import shutil
import signal
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from itertools import product
from pathlib import Path

import httpx

from benchmarks.report import BenchmarkError, check, table
from benchmarks.service import soak_work
from benchmarks.service.soak_work import HOST, JOBS_IN_A_BATCH, SITES, TASKS_IN_A_BATCH
from sigmaq_workers.executors.guardian import STOP_SIGNALS
from tests.harness import redis_faults
from tests.harness.deployment import LINKS, Deployment
from tests.harness.invariants import check_invariants, most_held
from tests.harness.servers import PostgresServer
from tests.harness.sweeps import family, sweep
from tests.harness.tasks import lines
from tests.harness.waiting import wait_for

LEASE = 2.0
LIFETIME = 120  # seconds, of one worker at each site
TASKS = 20_000
MOST_QUEUED_JOBS = 4 * JOBS_IN_A_BATCH  # before a batch; one fault after another leaves little time
USERS = ("first", "second")
DATABASES = {"sqlite": "SQLite", "postgresql": "PostgreSQL"}


class Soak:
    def __init__(self, deployment, seed, fair_share):
        self.deployment = deployment
        self.rng = random.Random(seed)
        deployment.start_redis(*redis_faults.OPTIONS)
        self.address = deployment.start_proxy()  # it stays the same through failovers
        deployment.start_coordinator(*["--fair-share"] * fair_share, redis=self.address.url)
        via = self.address if deployment.link == "redis" else None
        flags = HOST["cpus"], *soak_work.worker_flags()
        self.workers = [deployment.start_worker(site, *flags, via=via) for site in SITES]
        self.passing = [
            deployment.start_worker(site, *flags, "--lifetime", LIFETIME, via=via) for site in SITES
        ]
        self.workers += self.passing
        self.tokens = [
            deployment.post("/v1/tokens", {"name": name, "role": "submit"})["token"]
            for name in USERS
        ]
        self.latest_job = None
        self.old_primary = None
        self.earlier_joins = {}  # of the workers that have been restarted
        self.recoveries = defaultdict(list)

    def run(self, batches):
        """Each batch is submitted just before a fault, so that every fault meets running work."""
        for number in range(batches):
            _wait(lambda: self._unfinished() <= MOST_QUEUED_JOBS, "the backlog to shrink")
            unwanted, *_, self.latest_job = self._submit(number)
            time.sleep(self.rng.uniform(0, 0.5))
            self._post(f"/v1/jobs/{unwanted}/cancel")
            self._fault()
        while self._unfinished():
            self._fault()

    def _submit(self, number):
        body = soak_work.batch(self.rng, self.deployment.folder, number, self.latest_job)
        token = self.rng.choice(self.tokens)
        headers = {"Idempotency-Key": str(number), "Authorization": f"Bearer {token}"}
        return [job["id"] for job in self._post("/v1/batches", json=body, headers=headers)["jobs"]]

    def _post(self, path, **request):
        def answer():
            with suppress(httpx.TransportError):
                response = self.deployment.coordinator.http.post(path, **request)
                return response.is_success and response.json()

        return _wait(answer, path)

    def has_crashed(self, process):
        return not (process.running or (process in self.passing and process.popen.returncode == 0))

    def _restart(self, process):
        if process in self.workers:
            self.earlier_joins[process] = _joins(process)
        process.start()

    def _fault(self):
        for worker in self.passing:
            if not (worker.running or self.has_crashed(worker)):
                self._restart(worker)
        faults = [self._kill, self._sweep, self._pause, self._refuse, self._fail_over]
        (fault,) = self.rng.choices(faults, weights=[3, 2, 3, 2, 1])
        began = time.time()
        name = fault(self.rng.uniform(0.1, 1.5 * LEASE))
        mended = time.time()
        with (self.deployment.folder / "faults.log").open("a") as log:
            print(f"{began:.3f} {mended:.3f} {name}", file=log)
        _wait(lambda: self._flowing(mended), f"work to resume after: {name}")
        self.recoveries[name].append(time.time() - mended)

    def _victim(self):
        victims = {
            "worker": self.rng.choice(self.workers),
            "Redis": self.deployment.redis,
            "coordinator": self.deployment.coordinator,
        }
        return self.rng.choice(list(victims.items()))

    def _kill(self, seconds):
        name, victim = self._victim()
        check(not self.has_crashed(victim), f"a {name} ended by itself")
        victim.kill()
        time.sleep(seconds)
        self._restart(victim)
        return f"kill {name}"

    def _sweep(self, seconds):
        """Signal every process of a worker, in a random order."""
        worker = self.rng.choice(self.workers)
        check(not self.has_crashed(worker), "a worker ended by itself")
        # Under nohup or in the background, workers inherit some signals as ignored.
        heard = [each for each in STOP_SIGNALS if signal.getsignal(each) != signal.SIG_IGN]
        number = self.rng.choice(heard)
        processes = family(worker) if worker.running else []
        self.rng.shuffle(processes)
        sweep(processes, number, gap=self.rng.choice([0.0, 0.01, 0.05]))
        worker.popen.wait(120)
        time.sleep(seconds)
        self._restart(worker)
        return "signal every process of a worker"

    def _pause(self, seconds):
        name, victim = self._victim()
        victim.pause()
        time.sleep(seconds)
        victim.resume()
        return f"pause {name}"

    def _refuse(self, seconds):
        error = self.rng.choice(list(redis_faults.ERRORS))
        if error == "NOAUTH":  # a worker that meets it while starting gives up, as it should
            restarted = self.earlier_joins.items()
            wait_for(lambda: all(_joins(worker) > joins for worker, joins in restarted), 120)
        with redis_faults.answering(self.deployment.redis, error):
            time.sleep(seconds)
        return f"Redis answers {error}"

    def _fail_over(self, seconds):
        if self.old_primary:
            self.old_primary.kill()
        self.old_primary = redis_faults.fail_over(
            self.deployment, self.address, lag=lambda: time.sleep(seconds / 3)
        )
        return "Redis fails over"

    def _flowing(self, since):
        """Whether each site that has work has recorded a success that started after `since`.

        With none queued, whether the coordinator is ready: it still has ends to record.
        """
        fresh = self.deployment.sql(
            "SELECT DISTINCT cluster FROM attempts "
            "WHERE finished_at > :since AND started_at > :since AND state = 'succeeded'",
            since=since,
        )
        waiting = self.deployment.sql("SELECT cluster FROM cluster_status WHERE tasks_queued > 0")
        return set(waiting) <= set(fresh) if waiting else self._ready()

    def _ready(self):
        with suppress(httpx.TransportError):
            return self.deployment.coordinator.http.get("/readyz").is_success

    def _unfinished(self):
        return self.deployment.value("SELECT count(*) FROM jobs WHERE settled_at IS NULL")


def _wait(condition, what):
    """Seldom enough that looking takes little from what it looks at."""
    return wait_for(condition, 120, what, pause=0.1)


def _joins(worker):
    return worker.output.count("joined cluster")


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


def _report(title, soak, batches):
    deployment, recoveries = soak.deployment, soak.recoveries
    check_invariants(deployment.sql)
    jobs = deployment.value("SELECT count(*) FROM job_status WHERE state = 'succeeded'")
    cancelled = deployment.value("SELECT count(*) FROM job_status WHERE state = 'cancelled'")
    successes = deployment.value("SELECT count(*) FROM task_runs WHERE state = 'succeeded'")
    faults = sum(map(len, recoveries.values()))
    runs = lines(deployment.folder)
    error = _objective_error(deployment)
    all_jobs = batches * JOBS_IN_A_BATCH
    tasks = batches * TASKS_IN_A_BATCH
    ended = sum(map(soak.has_crashed, [*soak.workers, deployment.coordinator]))
    half = soak_work.HALF_A_RESULT
    halves = deployment.value("SELECT count(*) FROM outputs WHERE result = :half", half=half)
    checks = [
        ("faults", faults, f"at least {batches}", faults >= batches),
        ("processes that ended by themselves", ended, 0, not ended),
        ("jobs that succeeded", jobs, all_jobs, jobs == all_jobs),
        ("jobs that were cancelled", cancelled, batches, cancelled == batches),
        ("recorded successes", successes, tasks, successes == tasks),
        ("successes with half a result", halves, 0, not halves),
        ("tasks that really ran", len(set(runs)), tasks, len(set(runs)) == tasks),
        (
            "objective from `task_runs`, relative error",
            f"{error:.0e}",
            "at most 1e-6",
            error <= 1e-6,
        ),
    ]
    for resource, limit in HOST.items():
        most = max(most_held(deployment.sql, resource).values())
        checks.append((f"most {resource} held on a host", most, f"at most {limit}", most <= limit))
    rows = [(what, found) for what, found, _, _ in checks]
    rows.append(("jobs that waited", deployment.value("SELECT count(*) FROM job_dependencies")))
    rows.append(("repeated runs", len(runs) - len(set(runs))))
    for fault, times in sorted(recoveries.items()):
        figures = f"median {statistics.median(times):.1f} s, worst {max(times):.1f} s"
        rows.append((f"recovery: {fault} ({len(times)} times)", figures))
    table(title, ["measure", "figure"], rows)
    for what, found, expected, holds in checks:
        check(holds, f"{what}: {found}, and it should be {expected}")


def _save_attempts(deployment):
    """The database itself goes with its server."""
    rows = deployment.sql("SELECT * FROM attempts ORDER BY cluster, machine, started_at")
    with (deployment.folder / "attempts.csv").open("w", newline="") as file:
        csv.writer(file).writerows([rows[0]._fields, *rows] if rows else [])


def _soak(database, link, seed, batches, fair_share):
    title = f"Soak on {DATABASES[database]}, by {link}, seed {seed}" + ", fair share" * fair_share
    folder = Path(tempfile.mkdtemp(prefix="sigmaq-soak-"))
    with ExitStack() as resources:
        url = None
        if database == "postgresql":
            url = resources.enter_context(closing(PostgresServer())).new_database()
        deployment = resources.enter_context(closing(Deployment(folder, url, LEASE, link)))
        try:
            soak = Soak(deployment, seed, fair_share)
            soak.run(batches)
            _report(title, soak, batches)
        except Exception as error:
            with suppress(Exception):
                _save_attempts(deployment)
            raise BenchmarkError(
                f"{title}: {error!r}. Its logs, faults and attempts are in {folder}"
            ) from error
    shutil.rmtree(folder)


def add_options(parser):
    parser.add_argument(
        "--seed", type=int, nargs="+", default=[0], help="of the work and the faults; one run each"
    )
    parser.add_argument(
        "--database", choices=DATABASES, nargs="+", default=["sqlite"], help="one run each"
    )
    parser.add_argument(
        "--link", choices=LINKS, nargs="+", default=["redis"], help="the workers'; one run each"
    )
    parser.add_argument("--fair-share", action="store_true", help="the two users share by it")


def run(options):
    batches = max(1, round((options.tasks or TASKS) / TASKS_IN_A_BATCH))
    failures = []
    for seed in options.seed:
        for database, link in product(options.database, options.link):
            try:
                _soak(database, link, seed, batches, options.fair_share)
            except BenchmarkError as error:
                print(f"\n{error}", flush=True)
                failures.append(str(error))
    check(not failures, "\n".join(failures))
