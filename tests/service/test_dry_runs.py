"""Dry runs take bounded memory, and small requests do not wait for large ones."""

import threading
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

import anyio
import orjson
import pytest
from fastapi import Request, Response

from sigmaq_coordinator.api.workload_queues import WorkloadQueues
from sigmaq_db.queries.waiting import BacklogSize
from tests.harness.deployment import job, movable
from tests.harness.processes import need
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

MOST_GROWTH = 400e6


class Growth:
    """How far a process's resident memory has been above where it is now."""

    def __init__(self, process):
        self._folder = Path(f"/proc/{process.pid}")
        need((self._folder / "clear_refs").exists(), "Linux's /proc")
        (self._folder / "clear_refs").write_text("5")  # resets the peak
        self._before = self._peak()

    def __call__(self):
        return self._peak() - self._before

    def _peak(self):
        return int((self._folder / "status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def foresee(deployment, *jobs):
    return deployment.post("/v1/previews", {"jobs": jobs})


def occupy(deployment):
    """Keep eu's one machine busy for an expected 1,000 s."""
    (running,) = deployment.submit(job("running", eu=[gated(duration=1000)]))
    wait_for(lambda: deployment.attempts(running))


@pytest.mark.parametrize(
    ("count", "at_once", "is_movable"),
    [(2_000_000, 8, False), pytest.param(5_000_000, 3, True, marks=pytest.mark.long)],
)
def test_large_dry_runs_take_turns_and_small_requests_pass_them(
    deployment, count, at_once, is_movable
):
    deployment.start(eu=2)
    tasks = [{"command": "sleep 2", "duration": 2, "count": count}]
    large = movable(tasks) if is_movable else job(eu=tasks)
    growth = Growth(deployment.coordinator)
    with ThreadPoolExecutor(at_once) as threads:
        asked = [threads.submit(foresee, deployment, large) for _ in range(at_once)]
        wait(asked, return_when=FIRST_COMPLETED)
        deployment.submit(job(eu=[0.0]))
        foresee(deployment, job(eu=[1.0]))
        assert not all(each.done() for each in asked)
    for each in asked:
        assert each.result()["jobs"][0]["predicted_seconds"] == pytest.approx(count, abs=5)
    assert growth() < MOST_GROWTH


@pytest.mark.long
def test_small_dry_runs_beside_a_long_queue_take_little_memory(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    occupy(deployment)
    queued = deployment.submit(*(job(f"job-{n}", eu=[100.0]) for n in range(20_000)))
    wait_for(lambda: deployment.get(f"/v1/jobs/{queued[-1]}")["predicted_finish_at"], 120)
    growth = Growth(deployment.coordinator)
    with ThreadPoolExecutor(20) as threads:
        answers = list(threads.map(lambda _: foresee(deployment, job(eu=[1.0])), range(20)))
    assert growth() < MOST_GROWTH
    for answer in answers:
        assert answer["jobs_delayed"] == 20_000
        assert answer["weighted_delay"] == pytest.approx(20_000)


@pytest.mark.long
def test_a_standby_gives_the_same_answer_as_the_planning_coordinator(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    standby = deployment.start_coordinator("--algorithm", "wspt")
    occupy(deployment)
    parent, other = deployment.submit(job("parent", eu=[200.0]), job("other", eu=[900.0]))
    workload = {
        "clusters": [{"name": "new", "machines": 2}],
        "jobs": [job("child", eu=[50.0]) | {"after": [parent]}, job("away", new=[1.0])],
    }
    for coordinator in (deployment.coordinator, standby):
        answer = coordinator.http.post("/v1/previews", json=workload).json()
        child, away = answer["jobs"]
        assert child["predicted_seconds"] == pytest.approx(1250, abs=40)
        assert away["predicted_seconds"] is None
        assert answer["delays"] == [{"id": other, "name": "other", "seconds": pytest.approx(50)}]
        assert answer["clusters_without_workers"] == ["new"]
    assert [each["name"] for each in deployment.get("/v1/clusters")["clusters"]] == ["eu"]


def test_a_dry_run_counts_a_large_batch_that_has_only_just_been_accepted(deployment):
    deployment.start("--algorithm", "fifo", eu=1)
    deployment.submit(job(eu=[{"duration": 100, "count": 50_000}]))
    (answer,) = foresee(deployment, job(eu=[1.0]))["jobs"]
    assert answer["predicted_seconds"] == pytest.approx(5_000_000, abs=100)


@pytest.mark.parametrize("count", [50_000, 500_000])
def test_a_submission_does_not_wait_for_dry_runs_of_its_own_size(count):
    queues, begun, finish = WorkloadQueues(), threading.Event(), threading.Event()
    body = orjson.dumps({"jobs": [job(eu=[{"duration": 1, "count": count}])]})

    def request():
        async def receive():
            return {"type": "http.request", "body": body}

        return Request({"type": "http"}, receive)

    def slow_forecast(*_):
        begun.set()
        finish.wait()
        return Response()

    async def submit_among_dry_runs():
        async with anyio.create_task_group() as group:
            try:
                for _ in range(4):
                    group.start_soon(
                        queues.serve, request(), slow_forecast, lambda _: BacklogSize(0, 0)
                    )
                with anyio.fail_after(30):
                    while not begun.is_set():
                        await anyio.sleep(0.01)
                    return await queues.serve(request(), lambda *_: Response(status_code=201))
            finally:
                finish.set()

    assert anyio.run(submit_among_dry_runs).status_code == 201
