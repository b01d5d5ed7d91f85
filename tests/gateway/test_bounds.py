"""The bounds on a site: they hold, and they leave room for all that a real worker sends."""

import pytest

from sigmaq_coordinator.gateway import allowances, requests
from sigmaq_coordinator.gateway.allowances import Bucket, Reports, Size, WorkerRegistry
from sigmaq_workers.executors.child.results import MAX_RESULT_BYTES
from sigmaq_workers.executors.output import CappedOutput
from sigmaq_workers.group.session import PIECE_BYTES
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.messages import Ending, LinkError, Outcome, Start, encode
from sigmaq_workers.tunnel.dialling import Dialler
from sigmaq_workers.tunnel.line import Pace


def through(ending):
    """The outcome as it is sent, and as it is written afresh."""
    outcome = Outcome(Start(1, 0, 1, 0, 1.0), 2.0, ending)
    text = encode(("resend", "ab", 1, [outcome]))
    _, (written,) = requests.read_request(wire.Lane.REPORTS, text).arguments
    return encode(outcome), written.text


def test_the_largest_real_outcome_passes_unchanged():
    output = CappedOutput()
    output.write(b"\x01" * 2**20)
    result = '"' + "\\\\" * (MAX_RESULT_BYTES // 2 - 1) + '"'
    sent, written = through(Ending("succeeded", 0, None, None, result, *[output.text()] * 2))
    assert sent == written
    assert len(sent) + PIECE_BYTES < wire.LARGEST_REPORT
    assert requests.LONGEST_RESULT == MAX_RESULT_BYTES


@pytest.mark.parametrize(
    "result", ["", "NaN", "1,2", "1]", "[" * 10**5, f'"{"x" * 2**20}"'], ids=len
)
def test_a_result_that_is_not_one_json_value_fails_its_attempt(result):
    _, written = through(Ending("succeeded", 0, result=result))
    assert b'"failed"' in written and b"not JSON" in written


def test_a_bucket_is_overdrawn_only_past_its_burst_and_only_so_far():
    bucket = Bucket(rate=0.01, burst=10, longest_wait=500)
    bucket.spend(9)
    bucket.take(3, "no")
    assert bucket.wait == pytest.approx(200, abs=20)
    with pytest.raises(LinkError, match="no"):
        bucket.take(1, "no")
    bucket.spend(1e9)
    assert bucket.wait == pytest.approx(500, abs=20)


def test_reports_wait_until_earlier_ones_are_recorded():
    reports = Reports()
    for seq in (1, 2):
        reports.note(7, seq, allowances.MOST_UNRECORDED_BYTES // 2)
    assert [reports.vouched(7, 1), reports.vouched(7, 99), reports.vouched(6, 99)] == [1, 2, 0]
    with pytest.raises(LinkError):
        reports.require_room(7, recorded=0)
    reports.require_room(7, recorded=1)


def test_a_worker_counts_at_its_largest_until_redis_forgets_it():
    registry, present = WorkerRegistry(), {"first"}
    registry.admit("first", Size(allowances.MOST_MACHINES), present.intersection)
    registry.admit("first", Size(1), present.intersection)
    with pytest.raises(LinkError, match="is full"):
        registry.admit("second", Size(1), present.intersection)
    present.clear()
    registry.admit("second", Size(1), present.intersection)


def test_new_workers_wait_their_turn_and_returning_ones_do_not():
    registry = WorkerRegistry()
    with pytest.raises(LinkError, match="joining"):
        for number in range(allowances.MOST_WORKERS):
            registry.admit(str(number), Size(1), lambda _: set())
    registry.admit("returning", Size(1), set)


def test_slices_grow_on_a_quick_link_and_shrink_on_a_slow_one():
    pace = Pace()
    for bytes_a_second, least, most in [(1e9, wire.LARGEST_SLICE, 1e9), (20_000, 10_000, 20_000)]:
        for _ in range(10):
            pace.note(pace.size, pace.size / bytes_a_second, allowed=1.0)
        assert least <= pace.size <= most


def test_a_worker_warns_before_it_sends_its_token_in_the_clear(caplog):
    Dialler("http://worker-in-the-clear.invalid", "token", "eu")  # it connects only when asked to
    assert "in the clear" in caplog.text
