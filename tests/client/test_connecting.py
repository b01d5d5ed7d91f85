"""Finding a coordinator, and what happens when something else is found."""

import json
import socket
import ssl

import httpx
import pytest
import trustme

from sigmaq import Client, InputError, UnreachableError
from sigmaq.client import outages, stacks
from sigmaq.client.api import Api
from sigmaq.client.discovery import find_coordinator
from sigmaq.client.stacks import Local, advertised
from sigmaq.client.transport import proxy_for

STACK = Local("http://127.0.0.1:1", "secret")  # only ever looked up
NO_CLUSTERS = 200, b'{"clusters": []}'


def test_an_argument_beats_the_environment_which_beats_a_local_stack(monkeypatch):
    with advertised(STACK):
        assert find_coordinator(None, None) == STACK
        monkeypatch.setenv("SIGMAQ_URL", "https://env.invalid/sigmaq/")
        monkeypatch.setenv("SIGMAQ_TOKEN", "env\n")
        assert find_coordinator(None, None) == ("https://env.invalid/sigmaq", "env")
        assert find_coordinator("http://a.invalid/#token=x", "a") == ("http://a.invalid", "a")


def test_a_local_token_goes_to_its_own_stack_alone():
    with advertised(STACK):
        assert find_coordinator("http://localhost:1/", None) == STACK
        for other in ("http://127.0.0.1:10", "http://127.0.0.1:1/x", "http://other.invalid:1"):
            assert find_coordinator(other, None) == (other, "")


def test_a_note_left_by_a_crash_is_ignored():
    with advertised(STACK):
        (note,) = stacks._folder().iterdir()
        assert note.stat().st_mode & 0o077 == 0
    note.write_text(json.dumps(STACK._asdict()))  # its process id is in use, by this process
    with pytest.raises(UnreachableError, match="sigmaq up"):
        find_coordinator(None, None)


@pytest.mark.parametrize(
    "url",
    ["host:8470", "redis://:hunter2@host", "http://me:hunter2@host", "http://host:x", "http://["],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="URL must") as raised:
        find_coordinator(url, "token")
    assert "hunter2" not in str(raised.value)


def test_proxies_are_for_other_hosts(monkeypatch, serve):
    proxied = []
    proxy = serve(lambda request: proxied.append(request.path))
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.setenv(name, proxy)
    monkeypatch.setenv("no_proxy", "inside.invalid")
    assert Client(serve(lambda _: NO_CLUSTERS), "token").clusters() == []
    assert not proxied
    for host in ("localhost", "a.localhost", "127.0.0.2", "[::1]", "0.0.0.0", "inside.invalid"):
        assert proxy_for(httpx.URL(f"http://{host}:1")) is None
    assert proxy_for(httpx.URL("https://outside.invalid")) == proxy


def test_https_checks_the_certificate(serve, monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    url = serve(lambda _: NO_CLUSTERS, tls)
    with pytest.raises(UnreachableError, match="SSL_CERT_FILE"):
        Client(url, "token").clusters()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    assert Client(url, "token").clusters() == []


@pytest.mark.parametrize(
    "answer",
    [
        (200, b"<html>"),
        (200, b'{"hello": 1}'),
        (200, b"[]"),
        (401, b"<html>"),
        (404, b'{"detail": "Not Found"}'),
        (501, b""),
        None,
    ],
)
def test_another_server_on_the_port_is_named_as_such(serve, answer):
    client = Client(serve(lambda _: answer), "token", retry_for=0)
    for request in (client.jobs, lambda: client.status(1), lambda: client.cancel(1)):
        with pytest.raises(UnreachableError, match=r"(not a sigmaq|something else).*SIGMAQ_URL"):
            request()


def test_work_that_never_left_is_not_said_to_be_in_doubt(closed_url):
    work = {"name": "a", "subjobs": [{"cluster": "eu", "tasks": [1]}]}
    with pytest.raises(UnreachableError, match="sigmaq up") as raised:
        Client(closed_url, "token", retry_for=0.1).submit(work)
    assert "idempotency" not in str(raised.value)


def test_a_request_that_cannot_be_repeated_is_sent_once(serve):
    received = []
    api = Api(serve(lambda request: received.append(request.path)), "token")
    with pytest.raises(UnreachableError):
        api.post("/v1/tokens", {}, repeatable=False)
    assert received == ["/v1/tokens"]


def test_waiting_keeps_its_timeout_when_no_answer_comes():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = Client(f"http://127.0.0.1:{silent.getsockname()[1]}", "token")
        with pytest.raises(TimeoutError, match="does not answer"):
            client.wait(1, timeout=0.1)


def test_waiting_gives_up_on_a_long_outage(closed_url, monkeypatch):
    monkeypatch.setattr(outages, "OUTAGE_SECONDS", 0.1)
    with pytest.raises(UnreachableError):
        Client(closed_url, "token").wait(1)
