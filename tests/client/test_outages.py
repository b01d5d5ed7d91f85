"""A future and a wait end as their job does, whatever a proxy or a NAT does meanwhile."""

import json
import shutil
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from sigmaq import Client, UnreachableError
from sigmaq.client import api, long_polling, outages, transport
from tests.harness.deployment import TOKEN, job
from tests.harness.edge import Edge
from tests.harness.processes import SIGMAQ, Process, clean_env, need
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

ANSWERS = [
    (521, b"<html>Web server is down</html>"),
    (404, b"404 page not found"),
    (403, b'{"title": "Forbidden", "detail": "a rule of the firewall"}'),
    (200, b"<html>Back soon</html>"),
    (302, b""),
]


@pytest.fixture
def edge(service):
    started = Edge(service.coordinator.port)
    yield started
    started.close()


@pytest.fixture
def far(edge):
    with Client(edge.url, TOKEN) as client:
        yield client


@pytest.fixture
def waiting(service, edge, far, tmp_path):
    """A future and a `wait` whose requests are held. Calling this lets their jobs end."""
    gate = tmp_path / "gate"
    script = f"until [ -e {gate} ]; do sleep 0.05; done"

    def start():
        future = far.executor(on="eu").submit(subprocess.call, ["sh", "-c", script])
        waited = threads.submit(far.wait, future.job_id, timeout=100)
        wait_for(future.running)
        wait_for(lambda: any(b"&seen=" in each for each in edge.requests))

        def finish():
            gate.touch()
            assert future.result(100) == 0
            assert waited.result(100)[0].state == "succeeded"

        return finish

    worker = service.start_worker("eu", 1, "--allow-module", "*")
    with ThreadPoolExecutor() as threads:
        try:
            yield start
        finally:
            gate.touch()
            worker.terminate()


def test_they_outlast_what_proxies_and_nats_do(edge, waiting, monkeypatch, caplog):
    monkeypatch.setattr(long_polling, "_LONGEST_HOLD_SECONDS", 0.6)
    monkeypatch.setattr(long_polling, "_ANSWER_SECONDS", 1.0)
    monkeypatch.setattr(outages, "_LONGEST_PAUSE_SECONDS", 0.05)
    finish = waiting()
    for edge.instead in ANSWERS:
        goal = edge.answered + 4
        wait_for(lambda: edge.answered >= goal)  # noqa: B023
    edge.instead, asked = None, len(edge.requests)
    assert "does not answer" in caplog.text
    wait_for(lambda: len(edge.requests) >= asked + 4)
    edge.forget()
    finish()


@pytest.mark.long
def test_a_proxys_time_limit_is_no_outage(edge, waiting, monkeypatch, caplog):
    monkeypatch.setattr(outages, "OUTAGE_SECONDS", 3.0)
    finish = waiting()
    edge.limit = 2.0
    wait_for(lambda: edge.answered >= 2)
    asked = len(edge.requests)
    wait_for(lambda: len(edge.requests) >= asked + 8)
    assert b"wait=25" not in edge.requests[-1]
    finish()
    assert "does not answer" not in caplog.text


def test_a_request_whose_answer_is_lost_is_sent_again_and_acts_once(service, edge, monkeypatch):
    monkeypatch.setattr(api, "_RESEND_SECONDS", 0.5)
    monkeypatch.setattr(api, "_CUT_OFF_SECONDS", 0.25)
    lost = set()

    def once_for_each_route(data):
        route = data.partition(b"\r\n")[0] if data.startswith(b"POST") else last[-1]
        last.append(route)
        is_whole = not data.endswith(b"\r\n\r\n") or b"Content-Length: 0" in data
        return is_whole and route not in lost and not lost.add(route)

    last, edge.swallow = [], once_for_each_route
    with Client(edge.url, TOKEN, retry_for=0) as client:
        batch = client.submit(job("sent twice", eu=[1], release=3600))
        assert client.cancel(batch).state == "cancelled"
    assert len(lost) == 2
    assert service.value("SELECT count(*) FROM jobs WHERE name = 'sent twice'") == 1


def test_a_wait_does_not_spin_if_its_requests_are_not_held(serve):
    """As behind a proxy that removes the Prefer header."""
    counts = {"jobs": 1, "jobs_ended": 0, "tasks": 1, "tasks_ended": 0}
    body, requests = json.dumps(counts | {"obstacles": [], "seen": "same"}).encode(), []
    url = serve(lambda request: requests.append(request) or (200, body))
    with Client(url, TOKEN) as client, pytest.raises(TimeoutError):
        client.wait(1, timeout=1)
    assert len(requests) < 10


def test_a_future_that_is_cancelled_in_an_outage_says_so_and_its_job_follows(service, edge):
    with Client(edge.url, TOKEN, retry_for=0) as client:
        future = client.executor(release=3600).submit(abs, 1)
        job_id = future.job_id
        edge.instead = 502, b"Bad Gateway"
        assert future.cancel()
        edge.instead = None
        service.wait_for_state(job_id, "cancelled")


def test_closing_tells_of_jobs_that_could_not_be_stored(edge, caplog):
    edge.instead = 503, b"no healthy upstream"
    with Client(edge.url, TOKEN, retry_for=0) as client:
        for number in range(3):
            client.executor().submit(abs, number)
    assert "could not submit the last 3 jobs" in caplog.text


def test_an_address_that_has_never_worked_is_named_as_wrong(edge, far):
    edge.instead = 404, b"404 page not found"
    with pytest.raises(UnreachableError, match="not a sigmaq coordinator"):
        far.wait(1)
    assert edge.answered == 1


@pytest.mark.long
def test_commands_and_a_gateway_worker_outlast_a_proxys_answers(service, edge, tmp_path):
    worker = service.start_worker("far", 1, url=edge.url)
    (id,) = service.submit(job(far=[gated(tmp_path / "gate")]))
    service.wait_for_state(id, "running")
    env = clean_env(SIGMAQ_URL=edge.url, SIGMAQ_TOKEN=TOKEN)
    commands = [["wait", id], ["logs", id, "-f"], ["submit", "--on=far=1", "--wait", "--", "true"]]
    running = [
        service.own(Process([*SIGMAQ, *words], tmp_path / words[0], env).start())
        for words in commands
    ]
    for each in (id, id + 1):
        wait_for(lambda: any(f"ids={each}&seen".encode() in r for r in edge.requests), 60)  # noqa: B023
    wait_for(lambda: any(b"/attempts" in each for each in edge.requests), 60)
    edge.instead = 404, b"404 page not found"
    wait_for(lambda: all("does not answer" in each.output for each in running), 60)
    wait_for(lambda: "404" in worker.output, 60)
    edge.instead = None
    (tmp_path / "gate").touch()
    assert [each.popen.wait(100) for each in running] == [0, 0, 0]
    assert worker.terminate() == 0


@pytest.mark.parametrize(
    ("no_proxy", "exempt", "proxied"),
    [
        ("10.0.0.0/8", "10.1.2.3", "11.1.2.3"),
        ("a.invalid, 192.0.2.7/28", "192.0.2.1", "192.0.2.17"),
        ("fd00::/8", "[fd00::1]", "[2001:db8::1]"),
        ("[2001:db8::1] 10.0.0.0/8", "[2001:db8:0::1]", "[2001:db8::2]"),
        ("*.site.invalid", "queue.site.invalid", "website.invalid"),
        ("10.0.0.0/99,.site.invalid", "queue.site.invalid", "10.0.0.1"),
    ],
)
def test_no_proxy_takes_networks_and_patterns(monkeypatch, no_proxy, exempt, proxied):
    monkeypatch.setenv("https_proxy", "http://proxy.invalid:1")  # only ever looked up
    monkeypatch.setenv("no_proxy", no_proxy)
    assert transport.proxy_for(httpx.URL(f"https://{exempt}:8470")) is None
    assert transport.proxy_for(httpx.URL(f"https://{proxied}:8470")) == "http://proxy.invalid:1"


def test_an_authority_with_no_key_usage_draws_a_hint_that_works(serve, tmp_path, monkeypatch):
    openssl = need(shutil.which("openssl"), "openssl")

    def request(name, *options):
        new = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
        files = "-keyout", f"{name}.key", "-out", f"{name}.crt"
        argv = [openssl, "req", "-x509", *new, *files, "-subj", f"/CN={name}", *options]
        subprocess.run(argv, cwd=tmp_path, check=True, capture_output=True)

    def clusters(*options):
        request("ca", *options)
        named = "-addext", "subjectAltName=IP:127.0.0.1"
        request("own", "-CA", "ca.crt", "-CAkey", "ca.key", *named, *options)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(tmp_path / "own.crt", tmp_path / "own.key")
        return Client(serve(lambda _: (200, b'{"clusters": []}'), tls), "token").clusters()

    def strict(usual=ssl.create_default_context):
        context = usual()
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13 on
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    monkeypatch.setenv("SIGMAQ_TLS_CA", str(tmp_path / "ca.crt"))
    with pytest.raises(UnreachableError, match="key usage") as raised:
        clusters()
    assert "SIGMAQ_TLS_CA" not in str(raised.value)
    assert clusters(*str(raised.value).split("`")[1].split()) == []
