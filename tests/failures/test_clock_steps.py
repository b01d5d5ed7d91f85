"""The clock of Redis's host jumps, and the service's time does not."""

import os
import time
from datetime import datetime
from pathlib import Path

import pytest

from tests.harness.deployment import job
from tests.harness.processes import need
from tests.harness.servers import RedisServer
from tests.harness.tasks import gated, lines
from tests.harness.waiting import wait_for

HOUR = 3600
SLACK = 120  # seconds: far less than a step, and far more than a busy machine needs


class SteppingRedis(RedisServer):
    """A real server, whose wall clock libfaketime moves."""

    def __init__(self, folder):
        super().__init__(folder)
        library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None)
        self._file = folder / "faketime"
        self._file.write_text("+0")
        self.env = os.environ | {
            "LD_PRELOAD": str(need(library, "libfaketime")),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def set_clock(self, ahead):
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{ahead:+d}")
        draft.replace(self._file)
        assert self.call("TIME")[0] == pytest.approx(time.time() + ahead, abs=SLACK)


@pytest.fixture
def stepping(deployment, monkeypatch):
    # Debian's Redis hangs at its start under libfaketime, so these tests always run on Valkey.
    monkeypatch.delenv("TEST_REDIS_SERVER", raising=False)
    deployment.redis = deployment.own(SteppingRedis(deployment.folder)).start()
    deployment.lease = 8  # so that the clock is read only once a second
    return deployment


def runs_of(deployment, job_id):
    query = """
        SELECT a.state, a.started_at, a.finished_at - a.started_at AS seconds FROM attempts a
        JOIN subjobs s ON s.id = a.subjob_id WHERE s.job_id = :id ORDER BY a.started_at"""
    return deployment.sql(query, id=job_id)


@pytest.mark.parametrize("step", [HOUR, pytest.param(-HOUR, marks=pytest.mark.long)])
def test_work_goes_on_and_durations_are_true(stepping, step):
    stepping.start()
    stepping.start_worker("eu", 2, "--lifetime", "30m")
    (later,) = stepping.submit(job("later", eu=[0.0], release=HOUR / 2))
    for ahead in (step, 0):
        gate = f"gate{ahead}"
        before, started = time.monotonic(), len(lines(stepping.folder))
        (spanning,) = stepping.submit(job("spanning", eu=[gated(gate)]))
        wait_for(lambda: len(lines(stepping.folder)) > started)  # noqa: B023
        running_since = time.monotonic()
        stepping.redis.set_clock(ahead)
        (fresh,) = stepping.submit(job("fresh", eu=[0.3]))
        stepping.wait_for_state(fresh, "succeeded")
        least = time.monotonic() - running_since
        (stepping.folder / gate).touch()
        stepping.wait_for_state(spanning, "succeeded")

        most = time.monotonic() - before
        (long,), (short,) = runs_of(stepping, spanning), runs_of(stepping, fresh)
        assert least - 0.05 <= long.seconds <= most
        assert 0.25 <= short.seconds <= most
        assert short.started_at == pytest.approx(time.time(), abs=SLACK)
    assert stepping.state(later) == "queued"
    assert "lost its lease" not in stepping.coordinator.output


@pytest.mark.long
@pytest.mark.parametrize(("link", "step"), [("redis", HOUR), ("gateway", -HOUR)])
def test_releases_and_retries_keep_their_waits_through_a_step_and_a_restart(stepping, link, step):
    stepping.start(eu=1)
    flaky = {"command": '[ "$SIGMAQ_ATTEMPT" = 3 ]', "retries": 2}
    began = time.monotonic()
    held, retried = stepping.submit(job("held", eu=[0.0], release=4), job("retried", eu=[flaky]))
    wait_for(lambda: stepping.attempts(retried))
    stepping.redis.set_clock(step)
    stepping.wait_for_state(retried, "succeeded")
    assert time.monotonic() - began >= 3  # it waited for 1 s, and then for 2 s
    stepping.wait_for_state(held, "succeeded")
    assert time.monotonic() - began >= 4

    (later,) = stepping.submit(job("later", eu=[0.0], release=HOUR / 2))
    stepping.coordinator.terminate()
    stepping.coordinator.start().wait_until_ready()
    (fresh,) = stepping.submit(job(eu=[0.0]))
    stepping.wait_for_state(fresh, "succeeded")
    assert runs_of(stepping, fresh)[0].started_at == pytest.approx(time.time(), abs=SLACK)
    assert stepping.state(later) == "queued"


def error_of(deployment):
    now = datetime.fromisoformat(deployment.get("/v1/overview")["now"])
    return now.timestamp() - time.time()


@pytest.mark.long
def test_a_clock_that_was_put_ahead_is_followed_once_no_job_is_open(stepping):
    """Both clocks look like this after a virtual machine has been paused for an hour."""
    stepping.redis.set_clock(-HOUR)
    stepping.start(eu=1)
    (held,) = stepping.submit(job("held", eu=[0.0], release=HOUR / 2))
    stepping.redis.set_clock(0)
    wait_for(lambda: "clock jumped" in stepping.coordinator.output)
    stepping.wait_for_state(*stepping.submit(job(eu=[0.0])), "succeeded")
    assert error_of(stepping) == pytest.approx(-HOUR, abs=SLACK)
    assert stepping.state(held) == "queued"

    stepping.post(f"/v1/jobs/{held}/cancel")
    wait_for(lambda: abs(error_of(stepping)) < SLACK)
    (fresh,) = stepping.submit(job(eu=[0.0]))
    stepping.wait_for_state(fresh, "succeeded")
    assert runs_of(stepping, fresh)[0].started_at == pytest.approx(time.time(), abs=SLACK)


@pytest.mark.long
def test_a_clock_that_was_put_back_is_followed_after_a_restart_with_no_work(stepping):
    stepping.redis.set_clock(HOUR)
    stepping.start()
    stepping.redis.set_clock(0)
    wait_for(lambda: "clock jumped" in stepping.coordinator.output)
    assert error_of(stepping) == pytest.approx(HOUR, abs=SLACK)
    stepping.coordinator.terminate()
    stepping.coordinator.start().wait_until_ready()
    assert error_of(stepping) == pytest.approx(0, abs=SLACK)
