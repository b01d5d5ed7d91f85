"""A Redis that restarts, stalls, forgets, goes back in time, fills up or loses messages."""

import time

import psutil
import pytest

from tests.harness.deployment import job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

TASKS = 60


def successes(deployment):
    return deployment.value("SELECT count(*) FROM task_runs WHERE state = 'succeeded'")


def start_busy(deployment):
    (job_id,) = deployment.submit(job(eu=[counted(0.1, TASKS)]))
    wait_for(lambda: successes(deployment) >= 4)
    return job_id


def finish_without_repeats(deployment, job_id):
    deployment.wait_for_state(job_id, "succeeded", 60)
    assert sorted(lines(deployment.folder)) == sorted(f"{job_id} eu {n}" for n in range(TASKS))


@pytest.mark.long
def test_work_resumes_after_three_quick_restarts(deployment):
    job_id = start_busy(deployment.start(eu=2))
    for _ in range(3):
        deployment.redis.kill()
        deployment.redis.start()
        time.sleep(0.8)
    finish_without_repeats(deployment, job_id)
    # Wake-ups work again too: Celery is back to waiting on its queue.
    wait_for(lambda: any(c["cmd"] == "brpop" for c in deployment.redis.call("CLIENT LIST")))


@pytest.mark.long
def test_work_resumes_after_a_stall_that_closes_nothing(deployment):
    deployment.start_redis()
    proxy = deployment.start_proxy()
    deployment.start_coordinator(redis=proxy.url)
    deployment.start_worker("eu", 2, redis=proxy.url)
    job_id = start_busy(deployment)
    proxy.stall()
    time.sleep(1.5 * deployment.lease)
    proxy.recover()
    finish_without_repeats(deployment, job_id)


@pytest.mark.parametrize(
    "command",
    [
        "FLUSHALL",
        *(
            pytest.param(f"DEL sigmaq:{key}", marks=pytest.mark.long)
            for key in ("cluster:eu", "reports", "members")
        ),
    ],
)
def test_forgotten_keys_are_rebuilt(deployment, command):
    job_id = start_busy(deployment.start(eu=2))
    deployment.coordinator.pause()  # so that there are unrecorded reports to lose
    ran = len(lines(deployment.folder))
    wait_for(lambda: len(lines(deployment.folder)) >= ran + 4)
    deployment.redis.call(*command.split())
    deployment.coordinator.resume()
    finish_without_repeats(deployment, job_id)


@pytest.mark.long
def test_an_older_snapshot_hands_out_nothing_even_to_a_new_connection(deployment):
    deployment.start(eu=1).start_worker("eu", 1)
    job_id = start_busy(deployment)
    deployment.redis.call("SAVE")
    saved = successes(deployment)
    wait_for(lambda: successes(deployment) >= saved + 8)
    deployment.coordinator.pause()
    deployment.redis.kill()
    deployment.redis.start()
    wait_for(lambda: not deployment.redis.call("EXISTS", "sigmaq:cluster:eu"))
    deployment.coordinator.resume()
    finish_without_repeats(deployment, job_id)


@pytest.mark.long
def test_a_key_put_back_without_a_restart_is_noticed(deployment):
    job_id = start_busy(deployment.start(eu=2))
    old, saved = deployment.redis.call("DUMP", "sigmaq:cluster:eu"), successes(deployment)
    wait_for(lambda: successes(deployment) >= saved + 8)
    deployment.redis.call("RESTORE", "sigmaq:cluster:eu", 0, old, "REPLACE")
    finish_without_repeats(deployment, job_id)


def test_work_finishes_in_a_redis_that_is_full(deployment):
    deployment.start(eu=2)
    deployment.redis.call("CONFIG SET", "maxmemory", 1)
    (job_id,) = deployment.submit(job(eu=[counted(0, TASKS)]))
    finish_without_repeats(deployment, job_id)


@pytest.mark.long
def test_an_evicting_redis_draws_a_warning_and_loses_nothing(deployment):
    deployment.start_redis("--maxmemory-policy", "allkeys-random", "--maxmemory", "8mb")
    job_id = start_busy(deployment.start(eu=2))
    for number in range(200):
        deployment.redis.call("SET", f"filler:{number}", b"x" * 200_000)
    assert deployment.redis.call("INFO")["evicted_keys"] > 0
    finish_without_repeats(deployment, job_id)
    assert "maxmemory-policy is allkeys-random" in deployment.coordinator.output


@pytest.mark.long
def test_redis_returns_to_the_same_size(deployment):
    deployment.start(eu=4)

    def contents():
        keys = sorted(deployment.redis.call("KEYS", "*"))
        fields = deployment.redis.call("HKEYS", "sigmaq:cluster:eu")
        lasting = [field for field in fields if field.startswith((b"task", b"queue:", b"run"))]
        return keys, lasting, deployment.redis.call("XLEN", "sigmaq:reports")

    at_rest = [b"sigmaq:cluster:eu", b"sigmaq:members", b"sigmaq:pool", b"sigmaq:reports"], [], 0
    for _ in range(3):
        task = {"call": "chores:echo", "args": ["x" * 100], "count": 10}
        deployment.submit(*(job(f"job {number}", eu=[task]) for number in range(100)))
        deployment.wait_until_settled()
        wait_for(lambda: contents() == at_rest)
        assert deployment.redis.call("HLEN", "sigmaq:cluster:eu") < 40
    assert successes(deployment) == 3000


@pytest.mark.long
def test_a_lost_wake_up_only_delays_a_task(deployment):
    deployment.start_redis()
    proxy, lost = deployment.start_proxy(), []
    deployment.start_coordinator(redis=proxy.url)
    deployment.start_worker("eu", 1)
    proxy.on_request = lambda data: (lost.append(data) or "lose") if b"LPUSH" in data else None
    (job_id,) = deployment.submit(job(eu=[counted()]))
    deployment.wait_for_state(job_id, "succeeded")
    assert b"sigmaq.turn" in lost[0]
    assert len(lines(deployment.folder)) == 1


def test_a_claim_whose_reply_is_lost_is_granted_once(deployment):
    deployment.start()
    proxy, lost = deployment.start_proxy(), []
    deployment.start_worker("eu", 1, redis=proxy.url)

    def lose_the_first_reply_to_a_report(data):
        if b'"succeeded"' in data and not lost:
            lost.append(data)
            return "lose reply"
        return None

    proxy.on_request = lose_the_first_reply_to_a_report
    (job_id,) = deployment.submit(job(eu=[counted(0, 3)]))
    deployment.wait_for_state(job_id, "succeeded")
    assert lost
    assert deployment.attempts(job_id) == ["succeeded"] * 3
    assert len(lines(deployment.folder)) == 3


def test_repeated_plans_and_reports_change_nothing(deployment):
    deployment.start_redis()
    proxy, heard = deployment.start_proxy(), []
    proxy.on_request = heard.append
    deployment.start_coordinator(redis=proxy.url)
    deployment.start_worker("eu", 1)
    (first,) = deployment.submit(job(eu=[gated(count=3)]))
    wait_for(lambda: lines(deployment.folder))
    deployment.coordinator.pause()
    (deployment.folder / "gate").touch()
    wait_for(lambda: len(lines(deployment.folder)) >= 2)
    reports = deployment.redis.call("XRANGE", "sigmaq:reports", "-", "+")
    deployment.coordinator.resume()
    deployment.wait_until_settled()
    before = deployment.sql("SELECT * FROM task_runs")

    plans = [data for data in heard if b'"loads":[[' in data]
    assert plans
    assert reports
    for plan in plans:
        assert deployment.redis.send(plan) == b"$-1\r\n"
    for _, fields in reports:
        deployment.redis.call("XADD", "sigmaq:reports", "*", *next(iter(fields.items())))
    (second,) = deployment.submit(job(eu=[0.0]))
    deployment.wait_for_state(second, "succeeded")
    assert deployment.sql(f"SELECT * FROM task_runs WHERE job_id = {first}") == before
    assert len(lines(deployment.folder)) == 3


@pytest.mark.long
def test_a_message_that_cannot_be_read_blocks_nothing(deployment):
    job_id = start_busy(deployment.start(eu=2))
    deployment.redis.call("XADD", "sigmaq:reports", "*", "report", "[1, 2]")
    finish_without_repeats(deployment, job_id)
    assert "cannot be read" in deployment.coordinator.output


@pytest.mark.long
def test_an_idle_service_logs_nothing_and_still_wakes(deployment):
    deployment.lease = 60
    deployment.start(eu=1)
    wait_for(lambda: "joined" in deployment.workers["eu"].output)
    before = deployment.logs()
    time.sleep(15)
    (job_id,) = deployment.submit(job(eu=[0.0]))
    deployment.wait_for_state(job_id, "succeeded")
    assert deployment.logs() == before


@pytest.mark.long
def test_rebuilding_again_and_again_keeps_one_backlog_in_memory(deployment):
    coordinator = deployment.start("--algorithm", "fifo").coordinator
    jobs = [job(f"job {n}", idle=[{"duration": 1, "count": 1000}]) for n in range(300)]

    def memory_once_planned(change):
        planned = deployment.value("SELECT count(*) FROM plans WHERE jobs > 0")
        change()
        wait_for(lambda: deployment.value("SELECT count(*) FROM plans WHERE jobs > 0") > planned)
        return psutil.Process(coordinator.pid).memory_info().rss

    empty = psutil.Process(coordinator.pid).memory_info().rss
    clusters = [{"name": "idle", "machines": 1}]
    loaded = memory_once_planned(lambda: deployment.submit(*jobs, clusters=clusters))
    rebuilt = [memory_once_planned(lambda: deployment.redis.call("FLUSHALL")) for _ in range(6)]
    assert rebuilt[-1] - loaded < 1.5 * (loaded - empty), (empty, loaded, rebuilt)
