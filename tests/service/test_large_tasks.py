"""Large environments and inputs, through Redis and real workers of today and of a release."""

import json

import psutil
import pytest

from tests.harness.deployment import CALLABLES, job
from tests.harness.waiting import wait_for
from tests.promises.release import RELEASES, Release

MIB = 2**20
ENV = {f"V{n}": str(n) * 90_000 for n in range(10)}
CHECK_ENV = '[ "${#V0}" = 90000 ] && [ "${#V9}" = 90000 ]'


def used_by_redis(deployment):
    return sum(
        deployment.redis.call("MEMORY", "USAGE", key, "SAMPLES", 0) or 0
        for key in deployment.redis.call("KEYS", "*")
    )


def results(deployment, id):
    return [each["result"] for each in deployment.get(f"/v1/jobs/{id}/results")["results"]]


@pytest.mark.parametrize("released", [False, pytest.param(True, marks=pytest.mark.long)])
def test_large_fields_and_inputs_arrive_whole(deployment, link, tmp_path_factory, released):
    env = None
    if released:
        env = Release(tmp_path_factory.mktemp("release"), list(RELEASES)[1]).env(CALLABLES)
    deployment.start().start_worker("eu", 2, env=env)
    command = f"{CHECK_ENV} && wc -c < $SIGMAQ_INPUTS/x.json > $SIGMAQ_RESULT # {'-' * 20_000}"
    takers = [
        {"command": command, "env": ENV, "inputs": {"x": "parent"}},
        {"call": "chores:total_length", "env": ENV, "inputs": {"parts": "parent"}},
    ]
    _, child = deployment.submit(
        job("parent", eu=[{"call": "chores:filler", "args": [900_000], "count": 6}]),
        job("child", eu=takers),
    )
    deployment.wait_for_state(child, "succeeded", 60)
    text = json.dumps(["x" * 900_000] * 6, separators=",:")
    assert results(deployment, child) == [len(text), 6 * 900_000]
    assert deployment.value("SELECT sum(length(content)) FROM parcels") < MIB


@pytest.mark.long
def test_a_large_environment_is_not_copied_into_redis_for_each_task(deployment):
    deployment.start(eu=32)
    waiting = f"{CHECK_ENV} && until [ -e go ]; do sleep 0.5; done"
    (id,) = deployment.submit(job(eu=[{"command": waiting, "env": ENV, "count": 256}]))
    wait_for(lambda: deployment.attempts(id) == ["running"] * 32)
    assert used_by_redis(deployment) < 3 * MIB
    (deployment.folder / "go").touch()
    deployment.wait_for_state(id, "succeeded", 120)


@pytest.mark.long
def test_neither_the_coordinator_nor_the_worker_holds_a_tasks_inputs(deployment):
    deployment.start(eu=1)
    filler = {"call": "chores:filler", "count": 50}
    parents = deployment.submit(
        *(job(f"parent {n}", eu=[filler | {"args": [999_000 + n]}]) for n in range(3))
    )
    deployment.wait_until_settled(120)
    processes = [
        psutil.Process(each.pid) for each in (deployment.coordinator, deployment.workers["eu"])
    ]
    before = most = [process.memory_info().rss for process in processes]
    inputs = {f"x{id}": id for id in parents}
    count = {"command": "cat $SIGMAQ_INPUTS/* | wc -c > $SIGMAQ_RESULT", "inputs": inputs}
    (child,) = deployment.submit(job("child", eu=[count]))

    def succeeded():
        nonlocal most
        most = [
            max(size, each.memory_info().rss) for size, each in zip(most, processes, strict=True)
        ]
        return deployment.state(child) == "succeeded"

    wait_for(succeeded, 120)
    assert results(deployment, child)[0] > 3 * 50 * 999_000
    assert all(size - start < 45 * MIB for size, start in zip(most, before, strict=True))
