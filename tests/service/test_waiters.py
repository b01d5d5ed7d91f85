"""Waiting requests cost no queries of their own, and still hear of every change."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import httpx
import pytest
from sqlalchemy import event

from sigmaq import Client
from sigmaq_coordinator.api import holding
from sigmaq_coordinator.api.app import create_app
from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.followers import Followers
from sigmaq_coordinator.waiters.turns import Turns
from sigmaq_db.database import Database
from tests.harness.deployment import TOKEN, job
from tests.harness.edge import Edge
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

IDLE = [{"name": "idle", "machines": 1}]
HELD = {"Prefer": "wait=60"}  # longer than these tests wait for an answer
SECONDS = 30


@contextmanager
def second_api(deployment):
    """A coordinator's API in this process, which nothing wakes, and the statements that it runs."""
    statements = []
    with closing(Database(deployment.database_url)) as database:
        event.listen(database.engine, "before_cursor_execute", lambda *a: statements.append(a[2]))
        coordinator = SimpleNamespace(
            database=database,
            followers=Followers(),
            clock=Clock(),
            settings=SimpleNamespace(admin_token=TOKEN),
            planning=False,
            trouble=None,
        )
        yield create_app(coordinator), statements


def run(app, token, scenario):
    async def main():
        options = {"base_url": "http://in-process", "headers": {"Authorization": f"Bearer {token}"}}
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), **options)
        async with holding.lifespan(app), client:
            await asyncio.wait_for(scenario(client), 4 * SECONDS)

    asyncio.run(main())


async def until(condition):
    async with asyncio.timeout(SECONDS):
        while not condition():
            await asyncio.sleep(0.01)


async def answer_to(request):
    return (await asyncio.wait_for(request, SECONDS)).json()


@pytest.mark.usefixtures("database_url")
def test_one_watcher_serves_all_waiters_and_misses_nothing(deployment):
    ids = deployment.start().submit(*(job(str(n), idle=[1]) for n in range(30)), clusters=IDLE)
    (child,) = deployment.submit(job(idle=[1]) | {"after": [ids[0]]})
    token = deployment.post("/v1/tokens", {"name": "ci", "role": "submit"})["token"]

    async def scenario(http):
        def follow(id, headers=HELD, **more):
            body = {"ids": [[id, id]], "next_key": f"key {id}", **more}
            return asyncio.ensure_future(http.post("/v1/outcomes", json=body, headers=headers))

        def progress(id, **more):
            params = {"ids": id, **more}
            return asyncio.ensure_future(http.get("/v1/progress", params=params, headers=HELD))

        def sweeps():
            return sum("wanted" in each for each in statements)

        def readings():
            return sum("tasks_total" in each for each in statements)

        seen = {id: (await answer_to(follow(id)))["seen"] for id in [*ids, child]}
        counted = (await answer_to(progress(child)))["seen"]
        before = readings()
        held = {id: follow(id, seen=seen[id]) for id in seen}
        waited = progress(child, seen=counted)
        goal = sweeps() + 3
        await until(lambda: sweeps() >= goal)
        assert readings() == before
        assert not any(each.done() for each in [*held.values(), waited])

        deployment.post(f"/v1/jobs/{ids[0]}/cancel")
        for id in (ids[0], child):
            assert (await answer_to(held.pop(id)))["jobs"][0]["state"] == "cancelled"
        assert (await answer_to(waited))["jobs_ended"] == 1
        headers = {"Idempotency-Key": f"key {ids[1]}", "Authorization": f"Bearer {token}"}
        deployment.post("/v1/batches", {"jobs": [job(idle=[1])]}, headers=headers)
        assert (await answer_to(held.pop(ids[1])))["submitted"]
        assert readings() <= before + 10  # nobody else's jobs were read again
        assert not any(each.done() for each in held.values())

        deployment.post("/v1/clusters/idle/drain")
        deployment.start_worker("idle", 1)
        for id, request in held.items():
            answer = await answer_to(request)
            assert "drained" in answer["obstacles"][0]
            seen[id] = answer["seen"]

        deployment.coordinator.http.delete("/v1/tokens/ci")
        for id, headers in [(ids[2], HELD), (ids[3], {})]:
            assert "revoked" in (await answer_to(follow(id, headers, seen=seen[id])))["detail"]

    with second_api(deployment) as (app, statements):
        run(app, token, scenario)


@pytest.mark.long
def test_a_crowd_of_earlier_releases_polls_costs_few_queries(deployment, monkeypatch):
    monkeypatch.setattr("sigmaq_coordinator.api.progress._DELAY_PER_POLLER_SECONDS", 1)
    monkeypatch.setattr("sigmaq_coordinator.api.progress._LONGEST_DELAY_SECONDS", 3)
    ids = deployment.start().submit(*(job(str(n), idle=[1]) for n in range(20)), clusters=IDLE)

    async def scenario(http):
        def poll():
            asked = (http.get("/v1/progress", params={"ids": id}) for id in ids)
            return asyncio.gather(*map(answer_to, asked))

        first = await poll()
        statements.clear()
        assert await poll() == first
        assert not any("tasks_total" in each for each in statements)
        deployment.post("/v1/cancellations", {"ids": ids})
        assert [each["jobs_ended"] for each in await poll()] == [1] * len(ids)

    with second_api(deployment) as (app, statements):
        run(app, TOKEN, scenario)


@pytest.mark.long
def test_a_wait_makes_no_requests_while_nothing_happens(deployment):
    deployment.start(eu=1)
    (id,) = deployment.submit(job(eu=[gated()]))
    deployment.wait_for_state(id, "running")
    for coordinator in (deployment.coordinator, deployment.start_coordinator()):
        with closing(Edge(coordinator.port)) as edge, Client(edge.url, TOKEN) as client:
            with pytest.raises(TimeoutError):
                client.wait(id, timeout=2)
            assert len(edge.requests) <= 3
    with Client(coordinator.url, TOKEN) as client, ThreadPoolExecutor() as threads:
        waited = threads.submit(client.wait, id, timeout=SECONDS)
        (deployment.folder / "gate").touch()
        assert waited.result()[0].state == "succeeded"


@pytest.mark.long
def test_threads_that_wait_leave_their_client_free_and_a_start_is_news(deployment):
    (id,) = deployment.start(eu=1).submit(job(eu=[gated()]))
    (second,) = deployment.submit(job(eu=[gated("second")]) | {"after": [id]})
    count = 110  # more than a connection pool has by default
    with (
        closing(Edge(deployment.coordinator.port)) as edge,
        Client(edge.url, TOKEN, timeout=10, retry_for=0) as client,
        ThreadPoolExecutor(count + 1) as threads,
    ):
        params = {"ids": second, "seen": deployment.get("/v1/progress", ids=second)["seen"]}
        started = threads.submit(
            deployment.coordinator.http.get, "/v1/progress", params=params, headers=HELD
        )
        waits = [threads.submit(client.wait, id, timeout=2 * SECONDS) for _ in range(count)]
        try:
            wait_for(lambda: sum(b"wait=25" in each for each in edge.requests) >= count, 20)
            assert client.status(second).state == "queued"
        finally:
            (deployment.folder / "gate").touch()
        assert {each.result()[0].state for each in waits} == {"succeeded"}
        assert started.result(SECONDS).json()["seen"] != params["seen"]


@pytest.mark.long
def test_waiters_leave_open_files_for_other_requests(deployment, monkeypatch):
    monkeypatch.setattr(holding, "allow_open_files", lambda _: 4)
    (id,) = deployment.start().submit(job(idle=[1]), clusters=IDLE)

    async def scenario(http):
        params = {"ids": id}
        params["seen"] = (await answer_to(http.get("/v1/progress", params=params)))["seen"]
        asked = [http.get("/v1/progress", params=params, headers=HELD) for _ in range(3)]
        refused, *held = asyncio.as_completed(asked)
        assert (response := await refused).status_code == 429
        assert response.headers["Connection"] == "close"
        deployment.post(f"/v1/jobs/{id}/cancel")
        assert [(await answer_to(each))["jobs_ended"] for each in held] == [1, 1]

    with second_api(deployment) as (app, _):
        run(app, TOKEN, scenario)


def test_the_latest_to_come_does_not_wait_for_a_burst_and_none_starves():
    order, gate = [], threading.Event()

    async def main():
        turns = Turns(1)
        first = asyncio.create_task(turns.run(gate.wait))
        rest = [asyncio.create_task(turns.run(lambda n=n: order.append(n))) for n in range(6)]
        await asyncio.sleep(0)
        rest.pop(1).cancel()
        gate.set()
        await asyncio.gather(first, *rest)

    asyncio.run(main())
    assert order[:2] == [0, 5]
    assert sorted(order) == [0, 2, 3, 4, 5]
