"""Futures outlast outages, and none waits for ever."""

import math
import os
import signal
import subprocess
import sys

import pytest

from sigmaq import AccessError, NotFoundError, SigmaqError, TaskError
from sigmaq_db.queries import outcomes
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import clean_env
from tests.harness.waiting import wait_for

ANYTHING = "--allow-module", "*"


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_futures_outlast_a_restart_and_work_through_a_standby(deployment, connect):
    deployment.start()
    worker = deployment.start_worker("eu", 1, *ANYTHING)
    pool = connect().executor()
    assert pool.submit(math.sqrt, 4).result(60) == 2
    worker.pause()
    before = pool.submit(math.sqrt, 9)
    assert before.job_id
    deployment.coordinator.terminate()
    assert "graceful shutdown exceeded" not in deployment.coordinator.output
    during = pool.submit(math.sqrt, before)
    worker.resume()
    deployment.coordinator.start().wait_until_ready()
    assert (before.result(60), during.result(60)) == (3, math.sqrt(3))

    pool = connect(url=deployment.start_coordinator().url).executor()
    assert list(pool.map(lambda n: "x" * n, [1, 5000])) == ["x", "x" * 5000]
    with pytest.raises(ValueError, match="math domain"):
        pool.submit(abs, pool.submit(math.sqrt, -1)).result(60)


def test_no_future_waits_for_ever(deployment, connect, caplog, monkeypatch):
    monkeypatch.setattr("sigmaq.client.long_polling._LONGEST_HOLD_SECONDS", 1)
    deployment.start()
    deployment.submit(job(idle=[1.0]), clusters=[{"name": "idle", "machines": 1}])
    token = deployment.post("/v1/tokens", {"name": "ci", "role": "submit"})["token"]
    revoked, closed = connect(token), connect()
    of_revoked = revoked.executor().submit(abs, 1)
    wait_for(lambda: "has no workers" in caplog.text)
    deployment.coordinator.http.delete("/v1/tokens/ci")
    assert isinstance(of_revoked.exception(60), AccessError)
    assert caplog.text.count("has no workers") == 1

    pool = closed.executor()
    of_closed = pool.submit(abs, 1)
    closed.close()
    with pytest.raises(SigmaqError, match="closed"):
        of_closed.result(0)
    assert deployment.state(of_closed.job_id) == "queued"
    with pytest.raises(RuntimeError, match="closed"):
        pool.submit(abs, 1)


def test_pruning_ends_an_unread_future_and_a_function_is_sent_again(deployment, connect):
    deployment.start().start_worker("eu", 1, *ANYTHING)
    client = connect()
    pool = client.executor()

    def answer():
        return 42

    def prune_first(request):
        if request.url.path == "/v1/outcomes":
            deployment.wait_until_settled()
            deployment.post("/v1/prune", {"older_than": 0})

    client._api._http.event_hooks["request"].append(prune_first)
    assert isinstance(pool.submit(answer).exception(60), NotFoundError)
    client._api._http.event_hooks["request"].clear()
    assert pool.submit(answer).result(60) == 42


def test_a_script_may_submit_and_exit(deployment):
    deployment.start(eu=1)
    code = (
        "import sigmaq; pool = sigmaq.Client().executor(); [pool.submit(abs, 1) for _ in 'a' * 50]"
    )
    env = clean_env(SIGMAQ_URL=deployment.coordinator.url, SIGMAQ_TOKEN=TOKEN)
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    assert deployment.value("SELECT count(*) FROM jobs") == 50


def test_the_route_bounds_its_answers(client):
    tasks = outcomes.MOST_RESULTS + 2
    batch = client.submit(job(eu=[0.0] * tasks))
    client.wait(batch, timeout=120)
    id = batch.jobs["job"]
    answer = client._api.post("/v1/outcomes", {"ids": [[id, id], [2**63 - 1, id]]})
    (first,) = answer["jobs"]
    assert first["more"] and len(first["results"]) == first["next"] == outcomes.MOST_RESULTS
    assert answer["missing"] == list(range(id + 1, id + 1 + outcomes.MOST_JOBS))
    rest = client._api.post("/v1/outcomes", {"ids": [[id, id]], "taken": [[id, first["next"]]]})
    assert rest["jobs"][0]["results"] == ["null"] * 2 and not rest["jobs"][0]["more"]


@pytest.mark.long
def test_a_task_that_keeps_losing_its_worker_raises(deployment, connect):
    worker = deployment.start().start_worker("eu", 1, *ANYTHING)
    future = connect().executor().submit(lambda: os.kill(os.getppid(), signal.SIGKILL))
    wait_for(lambda: future.done() or not (worker.running or worker.start()), 120)
    with pytest.raises(TaskError, match="stopped answering"):
        future.result()
