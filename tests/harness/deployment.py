import os
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
from sqlalchemy import text

from sigmaq_db.database import Database
from tests.harness import forking
from tests.harness.processes import SIGMAQ, Process, alive, clean_env
from tests.harness.proxy import Proxy
from tests.harness.servers import RedisServer
from tests.harness.waiting import free_port, wait_for

TOKEN = "token-of-the-test-administrator"
LINKS = ("redis", "gateway")
CALLABLES = str(Path(__file__).with_name("callables"))


def job(name="job", **tasks_and_settings):
    """A job whose lists are subjobs: `job("a", eu=[1, 2], weight=3)`."""
    given = tasks_and_settings.items()
    subjobs = [{"cluster": key, "tasks": value} for key, value in given if isinstance(value, list)]
    settings = {key: value for key, value in given if not isinstance(value, list)}
    return {"name": name, "subjobs": subjobs, **settings}


def movable(tasks, sites="all", name="job", **settings):
    return {"name": name, "subjobs": [{"any_of": sites, "tasks": tasks}], **settings}


class CoordinatorProcess(Process):
    def __init__(self, flags, log, env, cwd):
        self.port = port = free_port()
        super().__init__([*SIGMAQ, "coordinator", "--port", port, *flags], log, env, cwd)
        self.url = f"http://127.0.0.1:{port}"
        headers = {"Authorization": f"Bearer {TOKEN}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)

    def _launch(self, log):
        if forking.can_serve(self.env):
            return forking.Forked(self.argv[len(SIGMAQ) :], self.log, self.env, self.cwd)
        return super()._launch(log)

    def wait_until_ready(self):
        def ready():
            assert self.running, self.output
            with suppress(httpx.TransportError):
                return self.http.get("/readyz").is_success

        wait_for(ready, 300, "the coordinator")  # the first may have to compile
        return self


class Deployment:
    """Redis, coordinators and workers as separate processes, all of which it owns."""

    def __init__(self, folder, database=None, lease=2.0, link=None):
        self.folder, self.lease = folder, lease
        self.link = link or os.environ.get("TEST_LINK", "redis")  # by which its workers join
        self.coordinators = []
        self._worker_tokens = {}
        self.database_url = database or f"sqlite:///{folder}/sigmaq.db"
        self.redis = self.coordinator = None
        self._database = None
        self._processes, self._proxies = [], []

    def start(self, *flags, **clusters):
        """Start Redis, a coordinator with `flags`, and a worker for each of `eu=2, us=[2, 1]`."""
        self.start_redis()
        self.coordinator = self.start_coordinator(*flags, wait=False)
        self.workers = {
            name: self.start_worker(name, size, wait=False) for name, size in clusters.items()
        }
        self.coordinator.wait_until_ready()
        for name, size in clusters.items():
            self.wait_for_machines(name, size if isinstance(size, int) else len(size))
        return self

    def start_redis(self, *options, tls=False):
        self.redis = self.redis or self.own(RedisServer(self.folder, *options, tls=tls).start())
        return self.redis

    def start_coordinator(self, *flags, redis=None, env=None, wait=True):
        stores = {"SIGMAQ_DATABASE": self.database_url, "SIGMAQ_REDIS": redis or self.redis.url}
        env = clean_env(SIGMAQ_TOKEN=TOKEN, SIGMAQ_LEASE=str(self.lease), **stores) | (env or {})
        process = CoordinatorProcess(flags, self._log("coordinator"), env, self.folder)
        self.coordinators.append(self.own(process.start()))
        self.coordinator = self.coordinator or process
        return process.wait_until_ready() if wait else process

    def start_worker(
        self, cluster, size, *flags, redis=None, url=None, via=None, env=None, wait=True, allow=True
    ):
        """Its tasks run in `folder`, and may call the functions in callables/chores.py.

        It joins by `redis` or `url` if given, or else by the deployment's link, `via` a proxy.
        """
        before = self.machines(cluster) if wait else 0
        shape = ["--machines", size] if isinstance(size, int) else ["--speeds", _commas(size)]
        allowed = ["--allow-commands", "--allow-module", "chores"] if allow else []
        argv = [*SIGMAQ, "worker", "--cluster", cluster, *shape, *allowed, *flags]
        if url or (self.link == "gateway" and not redis):
            ports = [each.port for each in ([via] if via else self.coordinators)]
            urls = [url] if url else [f"http://127.0.0.1:{port}" for port in ports]
            argv += [f"--url={each}" for each in urls]
            access = {"SIGMAQ_TOKEN": self.worker_token(cluster)}
        else:
            access = {"SIGMAQ_REDIS": redis or (via or self.redis).url}
        env = clean_env(**access, PYTHONPATH=CALLABLES) | (env or {})
        process = self.own(Process(argv, self._log("worker"), env, self.folder).start())
        if wait:
            self.wait_for_machines(cluster, before + (size if isinstance(size, int) else len(size)))
        return process

    def worker_token(self, cluster):
        """The cluster's one token, which has its name."""
        if cluster not in self._worker_tokens:
            self.coordinator.wait_until_ready()
            made = self.post("/v1/tokens", {"name": cluster, "role": "worker", "cluster": cluster})
            self._worker_tokens[cluster] = made["token"]
        return self._worker_tokens[cluster]

    def start_proxy(self, delay=0.0, to=None):
        """In front of Redis, or of the server `to`."""
        self._proxies.append(Proxy((to or self.redis).port, delay))
        return self._proxies[-1]

    def start_link_proxy(self, delay=0.0):
        """In front of whatever workers connect to."""
        return self.start_proxy(delay, self.coordinator if self.link == "gateway" else self.redis)

    def use_database(self, url):
        self._database.close()
        self.database_url, self._database = url, None

    def own(self, process):
        self._processes.append(process)
        return process

    def get(self, path, **params):
        return _checked(self.coordinator.http.get(path, params=params))

    def post(self, path, body=None, **options):
        return _checked(self.coordinator.http.post(path, json=body, **options))

    def submit(self, *jobs, **workload):
        """Submit one batch, and return its jobs' ids."""
        accepted = self.post("/v1/batches", {"jobs": jobs, **workload})
        return [each["id"] for each in accepted["jobs"]]

    def cli(self, *arguments, env=None, **options):
        """Run a client command against the coordinator."""
        env = clean_env(SIGMAQ_URL=self.coordinator.url, SIGMAQ_TOKEN=TOKEN) | (env or {})
        argv = [*SIGMAQ, *map(str, arguments)]
        options = {"capture_output": True, "text": True, "timeout": 120, **options}
        return subprocess.run(argv, env=env, cwd=self.folder, check=False, **options)

    def sql(self, query, **values):
        self._database = self._database or Database(self.database_url)
        with self._database.read() as connection:
            return connection.execute(text(query), values).all()

    def value(self, query, **values):
        return self.sql(query, **values)[0][0]

    def machines(self, cluster):
        return self.value("SELECT count(*) FROM machines WHERE cluster = :name", name=cluster)

    def state(self, job_id):
        return self.value("SELECT state FROM job_status WHERE job_id = :id", id=job_id)

    def attempts(self, job_id):
        """The states of a job's attempts, by cluster, task and attempt."""
        query = "SELECT state FROM task_runs WHERE job_id = :id ORDER BY cluster, task, attempt"
        return [state for (state,) in self.sql(query, id=job_id)]

    def wait_for_machines(self, cluster, count):
        wait_for(lambda: self.machines(cluster) == count, 60, f"{count} machines at {cluster}")

    def wait_for_state(self, job_id, state, seconds=30):
        wait_for(lambda: self.state(job_id) == state, seconds, f"job {job_id} to be {state}")

    def wait_until_settled(self, seconds=60):
        unsettled = "SELECT count(*) FROM jobs WHERE settled_at IS NULL"
        wait_for(lambda: not self.value(unsettled), seconds, "every job to end")

    def logs(self):
        """All that every process has written."""
        return "".join(f"--- {each.log.name}\n{each.output}" for each in self._processes)

    def print_log_ends(self):
        """For the report of a failed test. A check must read `logs`, which leaves nothing out."""
        for each in self._processes:
            print(f"--- {each.log.name}\n{each.output[-6000:]}")

    def close(self):
        """Kill what was started, and fail if any descendant outlives it."""
        descendants = [child for process in self._processes for child in process.descendants()]
        for process in reversed(self._processes):
            process.kill()
        for proxy in self._proxies:
            proxy.close()
        if self._database:
            self._database.close()
        try:
            wait_for(lambda: not any(alive(child.pid) for child in descendants), 20, "descendants")
        finally:
            for child in descendants:
                with suppress(psutil.Error):
                    child.kill()

    def _log(self, kind):
        return self.folder / f"{kind}-{len(self._processes)}.log"


def _commas(numbers):
    return ",".join(map(str, numbers))


def _checked(response):
    assert response.is_success, f"{response.status_code}: {response.text}"
    return response.json()
