"""`--max-stored`: what a token's jobs may keep in the database."""

import base64
import json
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from sigmaq.formats import parse_json_workload
from sigmaq.parcels import digest_of
from sigmaq.parcels.packing import pack
from sigmaq_db import stored_bytes, submissions, tokens
from sigmaq_db.admission import QuotaError
from sigmaq_db.database import Database
from sigmaq_db.migrate import open_database
from tests.harness.deployment import job
from tests.harness.waiting import wait_for
from tests.store.record import ORIGIN, T0
from tests.store.released import restore
from tests.store.test_pipelines import Pipelines, step

MIB = 2**20


def stored(service, user):
    listed = service.get("/v1/tokens")["tokens"]
    return next(token["stored_bytes"] for token in listed if token["name"] == user.name)


def attaching(folder, size, seed):
    (folder / "data").write_bytes(random.Random(seed).randbytes(size))
    content = pack([str(folder / "data")])
    parcels = {digest_of(content): base64.b64encode(content).decode()}
    return job(eu=[0.0]) | {"files": list(parcels)}, parcels


@pytest.mark.parametrize(
    "task",
    [
        {"duration": 1, "count": 5_000_000},
        {"call": "chores:echo", "args": ["x" * 2 * MIB]},
        {"command": "true", "env": {f"V{n}": "x" * 90_000 for n in range(15)}},
    ],
)
def test_whatever_would_pass_the_limit_is_refused_whole(service, new_user, task):
    ada = new_user(max_stored=MIB)
    parcels = service.value("SELECT count(*) FROM parcels")
    for route in ("/v1/batches", "/v1/previews"):
        answer = ada.http.post(route, json={"jobs": [job(eu=[task])]})
        assert answer.status_code == 409
        assert "may store 1M (--max-stored)" in answer.json()["detail"]
    assert stored(service, ada) == 0
    assert service.value("SELECT count(*) FROM parcels") == parcels


def test_an_attachment_counts_once_and_prune_frees_it(service, new_user, tmp_path):
    ada = new_user(max_stored=MIB)
    first, first_parcels = attaching(tmp_path, 600_000, seed=1)
    second, second_parcels = attaching(tmp_path, 600_000, seed=2)
    ids = [id for _ in range(3) for id in ada.submit(first, parcels=first_parcels)]
    assert 600_000 < stored(service, ada) < 610_000
    assert ada.post(second, parcels=second_parcels).status_code == 409
    for id in ids:
        service.wait_for_state(id, "succeeded")
    service.post("/v1/prune", {"older_than": 0})
    assert stored(service, ada) == 0
    ada.submit(second, parcels=second_parcels)


def test_results_past_the_limit_stop_the_job_and_a_retry_resumes_it(service, new_user):
    ada = new_user(max_stored=MIB)
    printing = "head -c 50000 /dev/zero | tr '\\0' x"
    waiting = f"until [ -e {ada.name} ]; do sleep 0.05; done; {printing}"
    # The longer tasks start first. The others cannot end, so the job cannot outrun the limit.
    tasks = [
        {"command": printing, "duration": 100, "count": 25},
        {"command": waiting, "duration": 0.001, "count": 10},
    ]
    (id,) = ada.submit(job(eu=tasks))
    service.wait_for_state(id, "failed")
    failed = service.get(f"/v1/jobs/{id}")
    assert "may store 1M (--max-stored)" in failed["error"]
    assert 20 <= failed["tasks_done"] <= 25
    assert stored(service, ada) > MIB
    wait_for(lambda: service.value("SELECT settled_at FROM jobs WHERE id = :id", id=id))
    assert "--max-stored" in ada.http.post(f"/v1/jobs/{id}/retry").json()["detail"]
    service.coordinator.http.patch(f"/v1/tokens/{ada.name}", json={"max_stored": None})
    (service.folder / ada.name).touch()
    (again,) = ada.http.post(f"/v1/jobs/{id}/retry").json()["jobs"]
    service.wait_for_state(again["id"], "succeeded")
    assert stored(service, ada) > 35 * 50_000


@pytest.mark.long
def test_the_command_line_sets_shows_and_lifts_the_limit(service):
    def token(*arguments):
        return service.cli("token", *arguments)

    made = json.loads(token("create", "sized", "--max-stored", "1.5G", "--json").stdout)
    assert (made["max_stored"], made["stored_bytes"]) == (1536 * MIB, 0)
    assert "stored 0K of 200M" in token("update", "sized", "--max-stored", "200").stdout
    assert any("200M" in row and "sized" in row for row in token("list").stdout.splitlines())
    lifted = token("update", "sized", "--unlimited-storage", "--json")
    assert json.loads(lifted.stdout)["max_stored"] is None
    assert "such as 500M" in token("update", "sized", "--max-stored", "lots").stderr
    assert "submits nothing" in token("create", "x", "--role=read", "--max-stored=1G").stderr


def test_the_limit_is_exact_under_concurrent_submissions(database_url):
    with closing(open_database(database_url)) as database:
        Pipelines(database, step("another's"))
        with database.write() as connection:
            holder = tokens.Holder("ada", "user", max_stored=350_000)
            origin = ORIGIN._replace(
                holder=tokens.find(connection, tokens.create(connection, holder, T0))
            )

        def accepted(number):
            task = {"call": "m:f", "args": [number, "x" * 100_000]}
            workload = parse_json_workload(json.dumps({"jobs": [job(eu=[task])]}).encode())
            try:
                return bool(submissions.submit(database, workload, origin, lambda: T0))
            except QuotaError:
                return False

        with ThreadPoolExecutor(8) as threads:
            assert sum(threads.map(accepted, range(16))) == 3


def test_a_new_token_counts_the_earlier_jobs_that_it_owns(database_url):
    with closing(open_database(database_url)) as database:
        record = Pipelines(database, job(eu=[{"call": "m:f", "args": ["x" * 100_000]}]))
        record.run(1)
        name = ORIGIN.holder.name
        with database.write() as connection:
            tokens.create(connection, tokens.Holder(name, "user"), T0)
            assert stored_bytes.of_token(connection, name) == 0
            tokens.revoke(connection, name)
            tokens.create(connection, tokens.Holder(name, "submit"), T0)
            assert 100_000 < stored_bytes.of_token(connection, name) < 101_000
        assert record.prune() == 1
        assert record.sql("SELECT stored_bytes FROM tokens") == [(0,)]


def test_an_upgrade_counts_what_a_release_stored_as_it_is_counted_today(database_url, tmp_path):
    """The two fixtures hold the same jobs, which were submitted under the name `admin`."""
    restore(today := f"sqlite:///{tmp_path}/today.db", "0008")
    restore(database_url, "0007")
    with closing(Database(database_url)) as released, released.write() as connection:
        connection.exec_driver_sql("UPDATE tokens SET name = 'admin', role = 'submit'")
    with closing(open_database(today)) as counted, counted.read() as connection:
        expected = connection.exec_driver_sql("SELECT sum(size) FROM batch_sizes").scalar_one()
    with closing(open_database(database_url)) as upgraded, upgraded.read() as connection:
        assert stored_bytes.of_token(connection, "admin") == expected
