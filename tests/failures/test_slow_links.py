"""Messages are bounded, and no worker's trouble holds up its cluster."""

import pytest

from sigmaq_workers.group.session import MOST_UNRECORDED_BYTES, PIECE_BYTES
from sigmaq_workers.protocol.messages import decode_hello
from tests.harness.deployment import job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

RESULT_BYTES = 64_000


def run_while_the_coordinator_is_away(deployment, tasks):
    """Returns the job, and the link of the one worker, which has yet to start on `tasks`."""
    deployment.start()
    link = deployment.start_proxy()
    deployment.start_worker("eu", 1, "--name", "far", redis=link.url)
    (id,) = deployment.submit(job(eu=[gated(), tasks | {"duration": 0.001}]))
    wait_for(lambda: lines(deployment.folder))
    queued = str(tasks["count"]).encode()
    wait_for(lambda: deployment.redis.call("HGET", "sigmaq:cluster:eu", "queued") == queued)
    deployment.coordinator.terminate()
    (deployment.folder / "gate").touch()
    return id, link


@pytest.mark.long
@pytest.mark.parametrize("flushed", [False, True])
def test_outcomes_come_back_in_pieces_while_other_workers_go_on(deployment, flushed):
    tasks = {"call": "chores:filler", "args": [RESULT_BYTES], "count": 100}
    id, link = run_while_the_coordinator_is_away(deployment, tasks)
    wait_for(lambda: len(lines(deployment.folder)) == 101)
    link.bytes_a_second = RESULT_BYTES * 10  # ten seconds' worth, or five leases
    resent = []
    link.on_request = lambda data: resent.append(data.count(b"resent"))
    if flushed:
        deployment.redis.call("FLUSHALL")
    deployment.coordinator.start().wait_until_ready()

    deployment.start_worker("eu", 1, "--name", "near")
    (other,) = deployment.submit(job(eu=[0.01]))
    deployment.wait_for_state(other, "succeeded")
    pieces_by_then = sum(resent)
    wait_for(lambda: sum(resent) > pieces_by_then, what="the far worker to be still sending")

    deployment.wait_for_state(id, "succeeded", 90)
    assert deployment.attempts(id) == ["succeeded"] * 101
    assert len(lines(deployment.folder)) == 101
    assert link.largest_burst < 2 * PIECE_BYTES


@pytest.mark.long
def test_one_outcome_gets_through_a_link_too_slow_for_the_usual_timeout(deployment):
    deployment.start()
    link = deployment.start_proxy()
    deployment.start_worker("eu", 1, redis=link.url)
    link.bytes_a_second = 400_000
    (id,) = deployment.submit(job(eu=[{"call": "chores:filler", "args": [1_000_000]}]))
    deployment.wait_for_state(id, "succeeded", 60)
    assert deployment.attempts(id) == ["succeeded"]


@pytest.mark.long
def test_a_worker_adds_only_so_much_to_redis(deployment):
    tasks = {"call": "chores:filler", "args": [2**20 - 2], "count": 40}
    id, _ = run_while_the_coordinator_is_away(deployment, tasks)
    most = MOST_UNRECORDED_BYTES // 2**20 + 2  # with the gated task, and one claimed at the limit
    wait_for(lambda: len(lines(deployment.folder)) >= most - 1)

    def beats():
        return decode_hello(deployment.redis.call("HVALS", "sigmaq:members")[0]).beat

    asked = beats()
    wait_for(lambda: beats() > asked + 3)
    assert len(lines(deployment.folder)) <= most
    deployment.coordinator.start()
    deployment.wait_for_state(id, "succeeded")
    assert len(lines(deployment.folder)) == 41


@pytest.mark.long
def test_a_worker_that_beats_but_never_syncs_holds_no_cluster(deployment):
    deployment.start(eu=1)
    link = deployment.start_proxy()
    link.on_request = lambda data: "lose" if data.endswith(b"$2\r\n[]\r\n") else None
    deployment.start_worker("eu", 1, "--name", "stuck", redis=link.url)
    deployment.redis.call("FLUSHALL")
    wait_for(lambda: "rebuilding from SQL" in deployment.coordinator.output)
    (id,) = deployment.submit(job(eu=[counted()]))
    deployment.wait_for_state(id, "succeeded")
    assert "worker stuck did not say what it had run" in deployment.coordinator.output


def test_many_tasks_output_travels_in_pieces(deployment):
    deployment.start()
    link = deployment.start_proxy()
    deployment.start_worker("eu", 12, redis=link.url)
    (id,) = deployment.submit(job(eu=[{"command": "seq 100000; sleep 60", "count": 12}]))

    def shown():
        attempts = deployment.get(f"/v1/jobs/{id}/attempts", output=True)["attempts"]
        return [attempt["stdout"].endswith("\n100000\n") for attempt in attempts]

    wait_for(lambda: shown() == [True] * 12)
    assert link.largest_burst < 2 * PIECE_BYTES
