"""A real worker through the gateway: by proxies, over poor links, and with the wrong settings."""

import json
import os
import socket
import time

import psutil
import pytest

from sigmaq import Client
from sigmaq.client.parcels import with_parcels
from tests.harness.certificates import certify
from tests.harness.deployment import TOKEN, job
from tests.harness.fronts import ForwardProxy, Nginx
from tests.harness.processes import alive
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.usefixtures("link")


@pytest.fixture
def link():
    return "gateway"


def attach(deployment, size, command):
    (file := deployment.folder / "attached").write_bytes(os.urandom(size))
    workload = {"jobs": [job(eu=[{"command": command}]) | {"files": [str(file)]}]}
    return deployment.post("/v1/batches", with_parcels(workload))["jobs"][0]["id"]


def test_a_worker_does_everything_over_one_connection_and_keeps_its_token_to_itself(deployment):
    deployment.lease = 60  # so that no heartbeat can stand in for a wake-up
    token = deployment.start().worker_token("eu")
    env = {"HEADER": f"Bearer {token}", "SIGMAQ_REDIS": deployment.redis.url}
    worker = deployment.start_worker("eu", 2, "--log-level", "debug", env=env)
    files = attach(deployment, 1_500_000, 'cmp attached "$SIGMAQ_FILES/attached" && env')
    deployment.wait_for_state(files, "succeeded")
    (running,) = deployment.submit(job(eu=[{"command": "echo begun; sleep 600"}]))
    wait_for(lambda: deployment.sql("SELECT 1 FROM outputs WHERE stdout LIKE 'begun%'"))
    deployment.post(f"/v1/jobs/{running}/cancel")
    wait_for(lambda: deployment.attempts(running) == ["cancelled"])

    (connection,) = {
        each.laddr: each for each in psutil.Process(worker.pid).net_connections()
    }.values()
    assert connection.raddr.port == deployment.coordinator.port
    printed = "".join(text for (text,) in deployment.sql("SELECT stdout FROM outputs"))
    assert "SIGMAQ_CLUSTER=eu" in printed
    assert token not in printed + worker.output + deployment.coordinator.output
    assert "warning" not in worker.output


@pytest.mark.long
@pytest.mark.parametrize("fault", ["kill", "pause", "terminate"])
def test_a_worker_behind_both_proxies_outlasts_either_coordinator(
    postgres, deployment, monkeypatch, fault
):
    deployment.lease = 6
    deployment.database_url = postgres.new_database()
    planner, standby = deployment.start().coordinator, deployment.start_coordinator()
    nginx = deployment.own(Nginx(deployment.folder, [standby, planner]).start())
    proxy = deployment.own(ForwardProxy(deployment.folder, nginx.port).start())
    env = {"SIGMAQ_TLS_CA": nginx.certificate.authority, "https_proxy": proxy.url, "no_proxy": ""}
    worker = deployment.start_worker("eu", 2, url=nginx.url, env=env)
    peers = {each.raddr.port for each in psutil.Process(worker.pid).net_connections()}
    assert peers == {proxy.port}

    monkeypatch.setenv("SIGMAQ_TLS_CA", nginx.certificate.authority)
    with Client(nginx.url, TOKEN) as client:
        client.submit({"jobs": [job(eu=[gated()])]})
    wait_for(lambda: deployment.attempts(1) == ["running"])
    for leaving, staying in [(standby, planner), (planner, standby)]:
        deployment.coordinator = staying
        getattr(leaving, fault)()
        time.sleep(1.5 * deployment.lease)
        deployment.wait_for_state(deployment.submit(job(eu=[0.0]))[0], "succeeded", 60)
        leaving.resume() if fault == "pause" else leaving.start().wait_until_ready()
    (deployment.folder / "gate").touch()
    deployment.wait_until_settled()
    assert deployment.attempts(1) == ["succeeded"]
    assert "lost its lease" not in deployment.logs()
    assert proxy.PASSWORD not in worker.output


@pytest.mark.long
def test_a_stalled_connection_is_replaced_within_the_lease(deployment):
    deployment.lease = 4
    proxy = deployment.start().start_link_proxy()
    deployment.start_worker("eu", 1, via=proxy)
    (id,) = deployment.submit(job(eu=[counted(2 * deployment.lease)]))
    wait_for(lambda: lines(deployment.folder))
    proxy.stall()
    proxy.recover()
    deployment.wait_for_state(id, "succeeded")
    assert (deployment.attempts(id), proxy.connections) == (["succeeded"], 2)


@pytest.mark.long
def test_heartbeats_pass_large_reports_and_parcels_on_a_slow_link(deployment):
    deployment.lease = 4
    proxy = deployment.start().start_link_proxy()
    proxy.bytes_a_second = proxy.bytes_a_second_back = 80_000  # three leases for each
    deployment.start_worker("eu", 2, via=proxy)
    down = attach(deployment, 1_000_000, 'cmp attached "$SIGMAQ_FILES/attached"')
    (up,) = deployment.submit(job(eu=[{"call": "chores:filler", "args": [1_000_000]}]))
    deployment.wait_until_settled(120)
    assert deployment.attempts(down) == deployment.attempts(up) == ["succeeded"]

    unwanted = attach(deployment, 4_000_000, "true")
    wait_for(lambda: deployment.attempts(unwanted))
    deployment.post(f"/v1/jobs/{unwanted}/cancel")
    wait_for(lambda: deployment.attempts(unwanted) == ["cancelled"], 10)  # within its first piece
    deployment.wait_for_state(attach(deployment, 100, "true"), "succeeded")
    assert proxy.connections == 1


@pytest.mark.long
def test_revoking_a_token_drops_its_workers_on_every_coordinator(postgres, deployment):
    deployment.lease = 8
    deployment.database_url = postgres.new_database()
    coordinators = deployment.start(us=1).coordinator, deployment.start_coordinator()
    workers = [deployment.start_worker("eu", 1, url=each.url) for each in coordinators]
    (id,) = deployment.submit(job(eu=[gated(count=2)]))
    wait_for(
        lambda: deployment.attempts(id) == ["running"] * 2 and len(lines(deployment.folder)) == 2
    )
    assert deployment.cli("token", "revoke", "eu").returncode == 0
    deployment.wait_for_machines("eu", 0)
    assert "lost its lease" not in deployment.logs()  # they went before that could run out
    for worker in workers:
        assert worker.popen.wait(30) == 2
        assert "has been revoked" in worker.output
    assert not any(alive(int(pid)) for pid in lines(deployment.folder, "pids"))
    assert (deployment.attempts(id), deployment.machines("us")) == (["lost"] * 2, 1)


@pytest.mark.long
def test_each_wrong_setting_is_named(deployment):
    folder, coordinator = deployment.folder, deployment.start().coordinator
    token, url = deployment.worker_token("eu"), coordinator.url
    reader = deployment.post("/v1/tokens", {"name": "reader", "role": "read"})["token"]

    def behind(**options):
        nginx = deployment.own(Nginx(folder, [coordinator], **options).start())
        return nginx.url, {"SIGMAQ_TLS_CA": nginx.certificate.authority}

    sound, trusting = behind()
    stranger = {"SIGMAQ_TLS_CA": certify(folder, name="stranger").authority}
    cases = [
        (url, {"SIGMAQ_TOKEN": ""}, 2, "needs SIGMAQ_TOKEN"),
        (url, {"SIGMAQ_TOKEN": "sq_guessed"}, 2, "wrong, or has been revoked"),
        (url, {"SIGMAQ_TOKEN": TOKEN}, 2, "has the admin role"),
        (url, {"SIGMAQ_TOKEN": reader}, 2, "has the read role"),
        (url, {"SIGMAQ_TOKEN": deployment.worker_token("us")}, 2, 'is for cluster "us", not "eu"'),
        (deployment.redis.url, {}, 2, "must be http:// or https://"),
        (f"{url}/wrong", {}, 3, "is not a sigmaq coordinator"),
        (sound.removesuffix("/sigmaq"), trusting, 3, "is not a sigmaq coordinator"),
        (sound, stranger, 3, "is not trusted"),
        (*behind(without=["header Upgrade"]), 3, "pass on the Upgrade and Connection headers"),
    ]
    for address, env, code, said in cases:
        words = "worker", "--url", address, "--cluster", "eu"
        done = deployment.cli(*words, env={"SIGMAQ_TOKEN": token} | env)
        assert (done.returncode, said in done.stderr) == (code, True), done.stderr
        assert "Traceback" not in done.stderr and token not in done.stderr

    proxy = deployment.own(ForwardProxy(folder, coordinator.port).start())
    closed = socket.socket()
    closed.bind(("127.0.0.1", 0))
    passing = [
        (f"http://127.0.0.1:{closed.getsockname()[1]}", {}, "no coordinator answers"),
        (url.replace("http", "https"), {}, "if it serves none, use http://"),
        (sound, {"https_proxy": proxy.url, "no_proxy": ""}, "through the proxy at 127.0.0.1"),
    ]
    for address, env, said in passing:
        worker = deployment.start_worker("eu", 1, url=address, env=env, wait=False)
        wait_for(lambda: said in worker.output, what=said)  # noqa: B023
        assert worker.terminate() == 0
        assert proxy.PASSWORD not in worker.output
    closed.close()


@pytest.mark.long
def test_a_redis_worker_pays_no_heed_to_a_clients_variables(deployment):
    env = {"SIGMAQ_URL": "not even a URL", "SIGMAQ_TOKEN": TOKEN}
    deployment.start().start_worker("eu", 1, redis=deployment.redis.url, env=env)
    both = deployment.cli(
        "worker",
        "--cluster=eu",
        f"--url={deployment.coordinator.url}",
        f"--redis={deployment.redis.url}",
    )
    assert "either --url or --redis" in both.stderr
    flags = "--role", "worker", "--cluster", "us", "--json"
    made = json.loads(deployment.cli("token", "create", "us", *flags).stdout)
    assert f"--url {deployment.coordinator.url} --cluster us" in made["command"]
