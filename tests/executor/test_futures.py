"""An executor behaves as those of the standard library do."""

import asyncio
import operator
import os
import threading
import time
from concurrent import futures
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from sigmaq import InputError, TaskError
from tests.executor.functions import everything, inverse, once_open, same
from tests.harness.waiting import wait_for


def test_futures_work_with_the_standard_functions(client, pool, gate):
    slow, quick = pool.submit(once_open, gate, "slow"), pool.submit(same, "quick")
    assert isinstance(pool, futures.Executor) and isinstance(slow, futures.Future)
    assert futures.wait([slow, quick], 60, futures.FIRST_COMPLETED).done == {quick}
    with pytest.raises(TimeoutError):
        slow.result(0.01)
    wait_for(slow.running)
    gate.touch()
    assert [each.result() for each in futures.as_completed([slow], 60)] == ["slow"]
    assert not slow.running() and not slow.cancel()
    assert client.status(slow.job_id).name == "once_open"


def test_asyncio_can_await_and_cancel_them(client, pool, gate):
    async def main():
        loop = asyncio.get_running_loop()
        assert await loop.run_in_executor(pool, operator.add, 1, 2) == 3
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(stuck), 0.05)
        with pytest.raises(TaskError, match="StopIteration"):
            await loop.run_in_executor(pool, lambda: next(iter([])))

    stuck = pool.submit(once_open, gate)
    asyncio.run(main())
    wait_for(lambda: client.status(stuck.job_id).state == "cancelled")


def test_a_callback_may_submit_and_wait(client, pool, gate):
    got = []
    with client.executor(on="us") as other:
        first = other.submit(once_open, gate, 1)
        first.add_done_callback(lambda _: 1 / 0)
        first.add_done_callback(lambda done: got.append(pool.submit(same, done).result(60)))
        gate.touch()
    assert got == [1]


def test_threads_share_an_executor(pool):
    def chain(start):
        return [
            pool.submit(operator.neg, pool.submit(same, start + n)).result(60) for n in range(3)
        ]

    with futures.ThreadPoolExecutor(8) as threads:
        found = [each for part in threads.map(chain, range(0, 24, 3)) for each in part]
    assert found == [-n for n in range(24)]


def test_quick_submissions_share_requests(pool, requests):
    submitted = [pool.submit(operator.neg, n) for n in range(500)]
    assert [future.result(120) for future in submitted] == [-n for n in range(500)]
    assert requests["/v1/batches"] < 100
    assert set(requests) <= {"/v1/batches", "/v1/outcomes", "/v1/clusters"}


def test_a_new_future_does_not_wait_for_the_request_that_is_out(client, pool, gate, requests):
    wait_for(pool.submit(once_open, gate).running)
    for n in range(5):
        assert pool.submit(same, n).result(15) == n
    assert requests["/v1/outcomes"] < 25


def test_a_refused_submission_fails_only_itself_and_its_children(client, pool):
    orphans = client.executor(on="eu", after=10**9)
    submitted = [(orphans if n == 7 else pool).submit(same, n) for n in range(20)]
    bad = submitted.pop(7)
    child = pool.submit(same, bad)
    assert [future.result(60) for future in submitted] == [n for n in range(20) if n != 7]
    for ask in (bad.result, child.result, lambda: bad.job_id):
        with pytest.raises(InputError, match="1000000000"):
            ask()


def test_map_is_one_job_in_order(client, pool):
    assert list(pool.map(pow, range(7), iter([2] * 9), chunksize=3)) == [n**2 for n in range(7)]
    assert client.jobs(limit=1)[0].tasks_total == 3
    assert list(pool.map(same, [])) == list(pool.map(same)) == []
    with pytest.raises(ValueError, match="chunksize"):
        pool.map(same, [1], chunksize=0)


def test_map_gives_results_as_they_come_and_cancels_on_a_timeout(client, pool, gate):
    results = pool.map(once_open, ["/", gate], "ab")
    assert next(results) == "a"
    gate.touch()
    assert list(results) == ["b"]
    with pytest.raises(TimeoutError):
        next(pool.map(time.sleep, [600], timeout=0.05))
    pool.shutdown()
    assert client.jobs(limit=1)[0].state == "cancelled"


def test_map_raises_where_the_call_failed(pool):
    results = pool.map(inverse, [1, 2, 0, 4, None])
    assert [next(results), next(results)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError) as caught:
        next(results)
    assert caught.value.task == 2


def test_a_map_that_nobody_reads_runs_to_its_end(client, tmp_path):
    with client.executor(on="us") as pool:
        pool.map(os.mkdir, [tmp_path, tmp_path / "a", tmp_path / "b"])
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]  # noqa: PTH208


def test_large_results_come_in_several_answers(pool, requests):
    sizes = [900_000 + n for n in range(8)]
    texts = pool.spread(lambda n: "x" * n, {"us": sizes[:3], "eu": sizes[3:]}).result(120)
    assert list(map(len, texts)) == sizes
    assert requests["/v1/outcomes"] > 1


def test_spread_keeps_the_order_written(client):
    pool = client.executor()
    where = pool.spread(lambda n: (os.environ["SIGMAQ_CLUSTER"], n), {"us": [1, 2], "eu": range(1)})
    assert where.result(60) == [("us", 1), ("us", 2), ("eu", 0)]
    assert client.executor(on="eu").submit(same, where).result(60) == where.result()
    assert pool.spread(same, {"us": [[1]], "eu": []}).result(60) == [[1]]
    assert client.executor(on="eu").submit(same, pool.spread(same, {})).result(60) == []


def test_a_future_stands_for_its_result(client, pool, gate):
    finished = pool.submit(same, (1,))
    finished.result(60)
    waiting = client.executor(on="us").submit(once_open, gate, 2)
    child = pool.submit(everything, finished, [{"a": waiting}, {waiting}], key=(waiting, finished))
    assert client.status(child.job_id).waiting_for == 1
    mapped = pool.map(operator.neg, [waiting, 3])
    gate.touch()
    assert child.result(60) == (((1,), [{"a": 2}, {2}]), {"key": (2, (1,))})
    assert list(mapped) == [-2, -3]


def test_a_chain_needs_no_waiting(pool):
    future = pool.submit(same, 0)
    for _ in range(30):
        future = pool.submit(operator.add, future, 1)
    assert future.result(120) == 30


def test_children_raise_the_first_cause(client, pool, gate):
    cause = pool.submit(inverse, pool.submit(once_open, gate, 0))
    early = pool.submit(same, pool.submit(same, cause))
    cleanup = client.executor(on="us", after_any=cause).submit(same, "ran")
    assert cleanup.job_id
    gate.touch()
    cause.exception(60)
    for child in (early, pool.submit(same, early)):
        with pytest.raises(ZeroDivisionError) as caught:
            child.result(60)
        assert caught.value.job_id == cause.job_id
    assert cleanup.result(60) == "ran"


def test_cancel_reaches_queued_and_running_jobs_and_their_children(client):
    with client.executor(on="us") as pool:
        running = pool.submit(time.sleep, 600)
        wait_for(running.running)
        child, queued = pool.submit(same, running), pool.submit(time.sleep, 600)
        assert not queued.running()
        assert queued.cancel() and running.cancel() and running.cancel()
    assert not futures.wait([running, queued, child], 0).not_done
    for future in (running, queued, child):
        assert future.cancelled()
        assert client.status(future.job_id).state == "cancelled"
        with pytest.raises(futures.CancelledError):
            future.result()


def test_a_job_cancelled_by_another_hand_cancels_its_future(client, pool, gate):
    future = pool.submit(once_open, gate)
    client.cancel(future.job_id)
    wait_for(future.cancelled)


def test_shutdown_may_cancel_what_has_not_begun(client, gate):
    pool = client.executor(on="us")
    running = pool.submit(once_open, gate, "done")
    wait_for(running.running)
    queued = [pool.submit(same, n) for n in range(5)]
    pool.shutdown(wait=False, cancel_futures=True)
    assert all(future.cancelled() for future in queued)
    with pytest.raises(RuntimeError, match="after shutdown"):
        pool.submit(same, 1)
    threading.Timer(0.05, gate.touch).start()
    pool.shutdown()
    assert running.result(0) == "done"


def test_ctrl_c_in_a_with_block_cancels_its_jobs(client):
    with pytest.raises(KeyboardInterrupt), client.executor(on="us") as pool:
        future = pool.submit(time.sleep, 600)
        raise KeyboardInterrupt
    assert future.cancelled()


def test_settings_reach_the_job_and_its_tasks(client, tmp_path):
    pool = client.executor(
        ["us"], name="mine", weight=3, timeout="1m", env={"A": "b"}, cwd=tmp_path
    )
    future = pool.submit(lambda: (os.environ["A"], os.path.realpath(".")))
    assert future.result(60) == ("b", str(tmp_path.resolve()))
    status = client.status(future.job_id)
    assert (status.name, status.weight) == ("mine", 3)


def test_calls_need_no_cluster_and_hold_what_they_ask_for(client):
    def meet(folder):
        """Ends only once it runs on all three machines."""
        (folder / str(os.getpid())).touch()
        while len(list(folder.iterdir())) < 3:
            time.sleep(0.01)
        return os.environ["SIGMAQ_CLUSTER"]

    for on in (None, ["us", "eu"]):
        with TemporaryDirectory() as folder:
            ran_at = client.executor(on).map(meet, [Path(folder)] * 3, timeout=60)
            assert sorted(ran_at) == ["eu", "eu", "us"]
    wide = client.executor(cpus=2, memory="200M").submit(os.getenv, "OMP_NUM_THREADS")
    assert wide.result(60) == "2"
    (attempt,) = client.logs(wide.job_id)
    assert (attempt.cluster, sorted(attempt.machines), attempt.memory) == ("eu", [0, 1], 200)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"on": ["eu", "uss"]}, 'did you mean "us"'),
        ({"cpus": 0}, "cpus"),
        ({"memory": "lots"}, "512M or 8G"),
        ({"on": []}, "must be a cluster's name"),
        ({"on": "euu"}, 'did you mean "eu"'),
        ({"on": "eu", "wieght": 1}, 'did you mean "weight"'),
        ({"on": "eu", "weight": -1}, "weight"),
        ({"on": "eu", "after": "first"}, "must be an id"),
        ({"on": "eu", "files": ["no-such-file"]}, "no-such-file"),
    ],
)
def test_bad_settings_are_named(client, settings, message):
    with pytest.raises(InputError, match=message):
        client.executor(**settings).submit(same, 1)


def test_a_foreign_future_is_refused(pool):
    with pytest.raises(InputError, match="not a future of sigmaq's"):
        pool.submit(same, futures.Future())
