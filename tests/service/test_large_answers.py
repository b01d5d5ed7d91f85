"""Answers of any size take little of the coordinator's memory, and arrive whole."""

import json
import threading

import psutil
import pytest

from sigmaq import Client
from sigmaq.errors import NotFoundError
from sigmaq_db.database import Database
from sigmaq_db.queries import batches, jobs, outputs
from tests.harness.deployment import TOKEN, job

MEGABYTE = 10**6


def printing(size, count):
    """Each task returns its index and then that many zeros, and prints the same."""
    text = f"printf '\"%s %0{size}d\"' $SIGMAQ_TASK_INDEX 0"
    return {"command": f'{text} | tee "$SIGMAQ_RESULT"', "count": count}


@pytest.mark.usefixtures("database_url")
def test_pages_arrive_whole_however_they_are_cut(deployment, monkeypatch):
    monkeypatch.setattr("sigmaq.client.api._PAGE_BYTES", MEGABYTE)
    monkeypatch.setattr(batches, "_PLACEMENTS_AT_ONCE", 3)
    sizes = [3, 3, *[900_000] * 4, 3000, 3, 900_000]
    with Client(deployment.start(eu=2, us=1).coordinator.url, TOKEN) as client:
        batch = client.submit(job(us=[0], eu=[printing(size, 1) for size in sizes]))
        client.wait(batch)
        expected = [f"{task} {'0' * size}" for task, size in enumerate(sizes)] + [None]
        assert [each.result for each in client.results(batch)] == expected
        printed = [each.stdout[: 3 + 3] for each in client.logs(batch)]
        assert printed == ["", *(f'"{text[:5]}' for text in expected[:-1])]
    # Earlier releases ask for no size, and take each page to be full.
    page = deployment.get("/v1/jobs/1/results", limit=8, offset=1)
    assert [each["result"] for each in page["results"]] == expected[1:9]
    assert page["total"] == len(expected)
    assert len(deployment.get("/v1/jobs/1/results", max_size=MEGABYTE)["results"]) == 4

    database = Database(deployment.database_url)
    pieces = list(batches.placements(database, batch.id))
    assert list(map(len, pieces)) == [3, 3, 3, 1]
    whole = deployment.get(f"/v1/batches/{batch.id}/placements")["placements"]
    assert sorted(map(json.dumps, whole)) == sorted(json.dumps(row) for p in pieces for row in p)

    with database.read() as connection:
        begun = outputs.in_pieces(database, jobs.results(connection, 1, 100, 0)[0])
    next(begun)
    deployment.post("/v1/prune", {"older_than": 0})
    with pytest.raises(NotFoundError, match="pruned"):
        next(begun)
    database.close()


@pytest.mark.long
def test_a_page_of_large_results_is_never_in_memory_at_once(deployment):
    count = 100
    (id,) = deployment.start(eu=2).submit(job(eu=[printing(MEGABYTE, count)]))
    deployment.wait_for_state(id, "succeeded", 120)
    # A standby has no memory left over from recording them.
    standby = deployment.start_coordinator()
    process, read = psutil.Process(standby.pid), threading.Event()
    sizes = [process.memory_info().rss]

    def sample():
        while not read.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        page = standby.http.get(f"/v1/jobs/{id}/results", params={"limit": 1000}).json()
    finally:
        read.set()
    assert [int(each["result"][:9].split()[0]) for each in page["results"]] == list(range(count))
    assert max(sizes) - sizes[0] < count * MEGABYTE / 2
