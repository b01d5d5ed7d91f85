"""The upgrade in docs/reliability.md, from each released commit, with work unfinished."""

import json
import sys
from collections import Counter

import pytest

from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS
from tests.harness.deployment import CALLABLES, TOKEN, job
from tests.harness.processes import SIGMAQ, Process, clean_env
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for
from tests.promises.release import FIRST, RELEASES, ROOT, UNCOMPILED

CLUSTERS = ("eu", "us")
MACHINES = 2
ANY_MODULE = ("--allow-module", "*")


class Upgrade:
    """A deployment that starts as the release's. Its client stays the release's throughout."""

    def __init__(self, deployment, release):
        self.deployment = deployment
        self.release = release
        self.ids = {}
        deployment.lease = 10
        deployment.start_redis()
        deployment.start_coordinator(
            "--algorithm", "cc-tspt", env=release.env(UNCOMPILED), wait=False
        )
        self.released_workers = [
            deployment.start_worker(
                cluster,
                MACHINES,
                "--name",
                "released",
                *ANY_MODULE,
                env=release.env(CALLABLES),
                wait=False,
            )
            for cluster in CLUSTERS
        ]
        deployment.coordinator.wait_until_ready()
        for cluster in CLUSTERS:
            deployment.wait_for_machines(cluster, MACHINES)
        self.client_env = release.env() | {
            "SIGMAQ_URL": deployment.coordinator.url,
            "SIGMAQ_TOKEN": TOKEN,
        }
        created = self.ask("token", "create", "user", "--role", "submit")
        self.client_env["SIGMAQ_TOKEN"] = created["token"]

    def ask(self, *arguments):
        done = self.deployment.cli(*arguments, "--json", env=self.client_env)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def submit(self, *jobs):
        """The first job's name is the idempotency key."""
        file = self.deployment.folder / "work.json"
        file.write_text(json.dumps({"jobs": jobs}))
        accepted = self.ask("submit", file, "--idempotency-key", jobs[0]["name"].replace(" ", "-"))
        self.ids |= {each["name"]: each["id"] for each in accepted["jobs"]}
        return accepted

    def attempts(self, name):
        return self.deployment.attempts(self.ids[name])

    def wait_for_attempts(self, name, *states):
        wait_for(lambda: self.attempts(name) == list(states), what=f"{name} to have {states}")

    def worker_states(self):
        listed = json.loads(self.deployment.cli("workers", "--json").stdout)["workers"]
        return [(each["name"], each["state"]) for each in listed]

    def open(self, gate):
        (self.deployment.folder / gate).touch()

    def start_waiting_for(self, name):
        argv = [*SIGMAQ, "wait", self.ids[name]]
        log = self.deployment.folder / f"wait-{name}.log"
        return self.deployment.own(Process(argv, log, clean_env(**self.client_env)).start())

    def start_todays_coordinator(self):
        """At the released one's address, and with its flags."""
        del self.deployment.coordinator.env["PYTHONPATH"]
        self.deployment.coordinator.start().wait_until_ready()


QUEUED = [job("queued", eu=[counted(count=4)]), job("cancelled in the queue", eu=[counted()])]


def leave_work_unfinished(upgrade):
    upgrade.submit(
        job(
            "finished", eu=[{"call": "chores:later", "args": ["kept"]}, {"command": "echo printed"}]
        ),
        job("failed", us=[{"command": "exit 3"}]),
    )
    upgrade.deployment.wait_until_settled()
    upgrade.submit(
        job("running", eu=[gated("upgraded"), gated("replacing")]),
        job("ends meanwhile", us=[gated("away")]),
        job("cancelled as it ran", us=[gated("never")]),
    )
    wait_for(lambda: len(lines(upgrade.deployment.folder)) == 4)
    upgrade.wait_for_attempts("running", "running", "running")
    upgrade.wait_for_attempts("cancelled as it ran", "running")
    upgrade.submit(*QUEUED)
    upgrade.ask("cancel", upgrade.ids["cancelled as it ran"], upgrade.ids["cancelled in the queue"])
    upgrade.submit(job("backing off", us=[{"command": "[ -e upgraded ]", "retries": 20}]))
    wait_for(lambda: upgrade.attempts("backing off")[-1:] == ["failed"])


def replace_the_workers(upgrade):
    for worker in upgrade.released_workers:
        worker.popen.terminate()
    wait_for(lambda: all("stopping" in worker.output for worker in upgrade.released_workers))
    upgrade.open("replacing")
    assert [worker.popen.wait(60) for worker in upgrade.released_workers] == [0, 0]
    for cluster in CLUSTERS:
        upgrade.deployment.wait_for_machines(cluster, 0)
        upgrade.deployment.start_worker(cluster, MACHINES, "--name", "today", *ANY_MODULE)


def check_that_the_workers_need_an_upgrade(upgrade):
    waiting = upgrade.start_waiting_for("queued")
    assert upgrade.worker_states() == [("released", "needs_upgrade")] * 2
    assert "workers need an upgrade" in upgrade.ask("explain", upgrade.ids["queued"])["summary"]
    assert "worker released gets no tasks" in upgrade.deployment.coordinator.output
    wait_for(lambda: "workers need an upgrade" in waiting.output)


def check_that_the_workers_go_on(upgrade):
    upgrade.wait_for_attempts("queued", *["succeeded"] * 4)
    assert upgrade.worker_states() == [("released", "up")] * 2


@pytest.mark.long
@pytest.mark.usefixtures("database_url", "link")
@pytest.mark.parametrize(
    ("release", "link"),
    [
        pytest.param(commit, link, id=f"{commit[:7]}-{link}")
        for commit, links in RELEASES.items()
        for link in links
    ],
    indirect=True,
)
def test_the_releases_client_workers_and_database_carry_on(deployment, release):
    is_compatible = release.protocol in SERVED_PROTOCOLS
    upgrade = Upgrade(deployment, release)
    leave_work_unfinished(upgrade)
    ids = upgrade.ids
    ended = "SELECT * FROM job_status WHERE name IN ('finished', 'failed') ORDER BY job_id"
    ended_before = [row._asdict() for row in deployment.sql(ended)]

    assert deployment.coordinator.terminate() == 0
    assert upgrade.attempts("queued") == []
    assert deployment.state(ids["backing off"]) in ("queued", "running")
    upgrade.open("away")

    upgrade.start_todays_coordinator()
    waiting = upgrade.start_waiting_for("running")
    upgrade.wait_for_attempts("ends meanwhile", "succeeded")
    upgrade.open("upgraded")
    upgrade.wait_for_attempts("running", "succeeded", "running")

    if is_compatible:
        check_that_the_workers_go_on(upgrade)
    else:
        check_that_the_workers_need_an_upgrade(upgrade)

    replace_the_workers(upgrade)
    deployment.wait_until_settled()
    assert waiting.popen.wait(60) == 0, waiting.output

    assert {each["name"]: each["state"] for each in upgrade.ask("jobs")["jobs"]} == {
        "finished": "succeeded",
        "failed": "failed",
        "running": "succeeded",
        "ends meanwhile": "succeeded",
        "cancelled as it ran": "cancelled",
        "queued": "succeeded",
        "cancelled in the queue": "cancelled",
        "backing off": "succeeded",
    }
    for before, after in zip(ended_before, deployment.sql(ended), strict=True):
        assert before.items() <= after._asdict().items()
    assert upgrade.attempts("running") == ["succeeded"] * 2
    assert upgrade.attempts("queued") == ["succeeded"] * 4
    assert upgrade.attempts("cancelled as it ran") == ["cancelled"]
    assert upgrade.attempts("cancelled in the queue") == []
    assert set(upgrade.attempts("backing off")) == {"failed", "succeeded"}
    starts = Counter(lines(deployment.folder))
    assert list(starts.values()) == [1] * 8, starts

    assert deployment.sql("SELECT DISTINCT worker FROM task_runs WHERE job = 'queued'") == [
        ("released" if is_compatible else "today",)
    ]

    queued = ids["queued"]
    assert upgrade.submit(*QUEUED)["jobs"][0]["id"] == queued
    release.python(ROOT / "tests/promises/users_program.py", env=upgrade.client_env)
    assert deployment.value("SELECT worker FROM task_runs WHERE job = 'new'") == "today"
    for command, words in [
        (["status", ids["failed"]], "exit code 3"),
        (["explain", queued], "succeeded"),
        (["logs", ids["finished"]], "printed"),
        (["results", ids["finished"]], "kept"),
        (["clusters"], "eu"),
    ]:
        done = deployment.cli(*command, env=upgrade.client_env)
        assert words in done.stdout, done.stderr


@pytest.mark.long
@pytest.mark.usefixtures("link")
@pytest.mark.parametrize("link", ["gateway"], indirect=True)
@pytest.mark.parametrize("release", list(RELEASES)[1:], indirect=True, ids=lambda each: each[:7])
def test_a_released_clients_futures_and_parcels_outlive_the_upgrade(deployment, release):
    upgrade = Upgrade(deployment, release)
    argv = [sys.executable, "-P", ROOT / "tests/promises/futures_program.py"]
    log = deployment.folder / "program.log"
    env = clean_env(**upgrade.client_env)
    program = deployment.own(Process(argv, log, env, deployment.folder).start())
    wait_for(lambda: "submitted" in program.output or not program.running, 120)
    wait_for((deployment.folder / "started").exists)

    assert deployment.coordinator.terminate() == 0
    upgrade.start_todays_coordinator()
    upgrade.open("upgraded")
    replace_the_workers(upgrade)
    assert program.popen.wait(180) == 0, program.output


@pytest.mark.long
@pytest.mark.parametrize("release", [FIRST], indirect=True, ids=["first"])
def test_a_worker_says_that_a_released_coordinator_has_no_gateway(deployment, release):
    deployment.start_redis()
    deployment.start_coordinator("--algorithm", "cc-tspt", env=release.env(UNCOMPILED))
    done = deployment.cli("worker", "--cluster", "eu")  # with SIGMAQ_URL and SIGMAQ_TOKEN
    assert done.returncode == 3
    assert "has no gateway" in done.stderr and "--redis" in done.stderr
    deployment.coordinator = None  # its database lacks the columns that the invariants read
