"""What is copied for each task stays small, whichever of its fields is large."""

import json
from contextlib import closing

import pytest
from sqlalchemy import text

from sigmaq import TooLargeError
from sigmaq.formats import parse_json_workload
from sigmaq.parcels import digest_of
from sigmaq_cli.remote.spreading import Spread
from sigmaq_db.database import Database
from sigmaq_db.migrate import open_database
from sigmaq_db.parcels import Shipment
from sigmaq_workers.protocol.needs import Permissions, need_of
from tests.harness.deployment import job
from tests.store.released import restore
from tests.store.test_pipelines import Pipelines, fetch

LONG = "x" * 90_000
ENV = {f"V{n}": LONG for n in range(12)}
TASKS = [
    {"command": "true", "env": ENV},
    {"command": f"echo {LONG}"},
    {"command": f"{LONG}1 a"},
    {"command": f"{LONG}2 a"},
    {"command": ["echo", *["word"] * 20_000]},
    {"command": "true", "cwd": LONG},
    {"call": "m:f", "env": ENV},
    {"call": "m:f", "env": ENV | {"LD_PRELOAD": "evil.so"}},
    {"call": "m:f", "env": {"PYTHONPATH": LONG}},
    {"call": "m:f", "env": {f"LD_{n}": "" for n in range(5000)}},
    {"call": "m:f", "args": [LONG], "kwargs": {"key": LONG}},
]
PERMISSIONS = [Permissions(), Permissions(commands=True), Permissions(modules=("m",))]


def unpacked(database, id, spec):
    action = json.loads(spec)
    parts = action.pop("parcelled")
    return action | {key: json.loads(fetch(database, id, each)) for key, each in parts.items()}


def test_large_fields_are_parcels_and_workers_are_told_enough_to_choose(database):
    record = Pipelines(database, job(eu=TASKS))
    specs = [action.spec for action in record.ledger.jobs[1].record.subjobs[0].actions]
    assert max(map(len, specs)) < 600
    assert [unpacked(database, 1, spec) for spec in specs] == TASKS
    short, full = [need_of(json.loads(spec)) for spec in specs], list(map(need_of, TASKS))
    assert list(map(short.index, short)) == list(map(full.index, full))
    for permissions in PERMISSIONS:
        assert list(map(permissions.refusal, short)) == list(map(permissions.refusal, full))


def test_an_environment_that_many_entries_repeat_is_stored_once(database):
    env = {"SETTINGS": "x" * 20_000}
    record = Pipelines(database, job(eu=[{"command": f"echo {n}", "env": env} for n in range(99)]))
    assert record.sql("SELECT count(*) FROM parcels") == [(1,)]
    assert record.sql("SELECT max(length(spec)) FROM actions")[0][0] < 200


def test_a_large_environment_that_a_release_queued_becomes_a_parcel(database_url):
    restore(database_url, "0007")
    queued = "subjob_id = (SELECT id FROM subjobs WHERE job_id = 4)"
    with closing(Database(database_url)) as released, released.write() as connection:
        rewrite = text(f"UPDATE actions SET spec = :spec WHERE {queued}")
        connection.execute(rewrite, {"spec": json.dumps(TASKS[0])})
    with closing(open_database(database_url)) as database:
        with database.read() as connection:
            spec = connection.scalar(text(f"SELECT spec FROM actions WHERE {queued}"))
        assert len(spec) < 200
        assert unpacked(database, 4, spec) == TASKS[0]


def test_a_parcel_that_lost_pieces_after_it_was_written_ahead_is_completed(database):
    record = Pipelines(database, job(eu=[1.0]))
    content = bytes(range(256)) * 36_000
    shipment = Shipment({digest_of(content): content})
    shipment.need(1, digest_of(content))
    with shipment.written_ahead(database):
        pass
    with database.write() as connection:
        assert connection.execute(text("DELETE FROM parcels WHERE piece IN (2, 7)")).rowcount == 2
        shipment.store(connection)
    assert record.fetch(1, digest_of(content)) == content


@pytest.mark.parametrize(
    ("task", "place"),
    [
        ({"command": "é" * 70_000}, "command"),
        ({"command": ["echo", "é" * 70_000]}, r"command\[1\]"),
        ({"call": "m:f", "env": {"TEXT": "é" * 65_535}}, "TEXT"),
    ],
)
def test_a_string_that_no_program_could_be_given_is_refused(task, place):
    with pytest.raises(TooLargeError, match=f"{place}.* bytes, but Linux .* at most 131,071"):
        parse_json_workload(json.dumps({"jobs": [job(eu=[task])]}).encode())


def test_each_line_refuses_to_repeat_a_large_environment_past_the_limit(tmp_path):
    (tmp_path / "items").write_text("item\n" * 100_000)
    with pytest.raises(TooLargeError, match="100,000 times, over the limit of 256 MiB"):
        Spread([], ["all"], None, str(tmp_path / "items")).subjobs(TASKS[0])
