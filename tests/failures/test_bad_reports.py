"""No one report can stop the collector, or leave its task running for ever."""

from contextlib import closing

import pytest

from sigmaq_db.database import Database
from sigmaq_workers.protocol.messages import Ending, Outcome, Report, Start, encode
from tests.harness.deployment import Deployment, job
from tests.harness.invariants import check_invariants
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.long

_PICKY = {
    "sqlite": [
        """CREATE TRIGGER picky BEFORE INSERT ON outputs WHEN NEW.stdout LIKE '%poison%'
           BEGIN SELECT RAISE(ABORT, 'not that'); END"""
    ],
    "postgresql": ["ALTER TABLE outputs ADD CHECK (strpos(stdout, 'poison') = 0)"],
}


@pytest.fixture
def deployment(tmp_path, database_url):
    """Unlike the usual one, it allows the tracebacks that name each bad report's fault."""
    with closing(Deployment(tmp_path, database_url, lease=10)) as deployed:
        try:
            yield deployed.start(eu=12)
            check_invariants(deployed.sql)
        finally:
            print(deployed.logs())


def running_attempt(deployment):
    """Submit a job, and return its id, its worker's and its start."""
    (job_id,) = deployment.submit(job(eu=[gated()]))
    query = "SELECT a.* FROM attempts a JOIN subjobs s ON s.id = a.subjob_id WHERE s.job_id = :id"
    (row,) = wait_for(lambda: deployment.sql(query, id=job_id))
    start = Start(row.subjob_id, row.task, row.number, row.machine, row.started_at)
    return job_id, row.worker_id, start


def report(deployment, worker, **parts):
    seconds, microseconds = deployment.redis.call("TIME")
    empty = dict.fromkeys(Report._fields, ())
    head = {"cluster": "eu", "epoch": 0, "seq": 0, "kind": "turn", "worker": worker}
    message = Report(**empty | head | {"at": seconds + microseconds / 1e6} | parts)
    deployment.redis.call("XADD", "sigmaq:reports", "*", "report", encode(message))


def test_a_report_with_values_that_no_column_holds_is_mended(deployment):
    fine = Ending("succeeded", 0)
    cases = [
        (lambda s: Outcome(s, s.at, fine._replace(stdout="a\0b", error="\0")), "succeeded"),
        (lambda s: Outcome(s, s.at, Ending("failed", 2**64 - 1)), "failed"),
        (lambda s: Outcome(s, s.at, Ending("failed", 1e300)), "failed"),
        (lambda s: Outcome(s, s.at, Ending("running")), "failed"),
        (lambda s: Outcome(s, 1e300, fine), "succeeded"),
        (lambda s: Outcome(s, float("nan"), fine), "succeeded"),
        (lambda s: Outcome(s._replace(at=1e300), 1e301, fine), "succeeded"),
        (lambda s: Outcome(s._replace(at=-1e300), s.at, fine), "succeeded"),
    ]
    attempts = [running_attempt(deployment) for _ in cases]
    for (job_id, worker, start), (outcome, state) in zip(attempts, cases, strict=True):
        report(deployment, [worker], cluster={})
        report(deployment, worker, ended=[outcome(start)])
        deployment.wait_for_state(job_id, state)
    assert deployment.value("SELECT max(run_seconds) FROM task_runs") < 600
    assert deployment.sql("SELECT * FROM job_status")
    assert deployment.value("SELECT max(stdout) FROM outputs") == "a\ufffdb"
    assert "rebuilding" not in deployment.coordinator.output


def test_a_report_that_the_ledger_cannot_take_is_set_aside(deployment):
    job_id, worker, start = running_attempt(deployment)
    (waiting,) = deployment.submit(job(eu=[0.0], release=3600))
    nowhere = start._replace(subjob=start.subjob + 1, machine=999)
    wait_for(lambda: deployment.value("SELECT count(*) FROM forecasts WHERE job_id > 1"))
    outcomes = [Outcome(nowhere, start.at, Ending("succeeded", 0))]
    unreadable = start._replace(task="first", machine=999)
    report(deployment, worker, ended=outcomes, started=[nowhere, unreadable])
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(job_id, "succeeded", 60)
    assert deployment.attempts(job_id) == ["succeeded"]
    assert deployment.attempts(waiting) == []
    assert "on machine 999" in deployment.coordinator.output
    deployment.coordinator.wait_until_ready()


def test_an_outcome_that_the_database_refuses_fails_its_task_and_no_other(deployment):
    with closing(Database(deployment.database_url)) as database, database.write() as connection:
        for statement in _PICKY[connection.dialect.name]:
            connection.exec_driver_sql(statement)
    good = job("good", eu=[{"command": "echo fine", "count": 20}])
    first, bad, last = deployment.submit(
        good, job("bad", eu=[{"command": "echo poison"}]), good | {"name": "also good"}
    )
    deployment.wait_until_settled()
    assert deployment.attempts(first) == deployment.attempts(last) == ["succeeded"] * 20
    assert deployment.attempts(bad) == ["failed"]
    assert "could not be recorded" in deployment.get(f"/v1/jobs/{bad}")["error"]
    deployment.coordinator.wait_until_ready()
