"""From `up` to a second machine at work."""

import json
import subprocess

import pytest

from sigmaq import Client, UnreachableError
from tests.harness.certificates import certify
from tests.harness.processes import SIGMAQ, Process, clean_env
from tests.harness.waiting import wait_for


@pytest.mark.long
def test_up_serves_others_with_tls_and_its_own_user_with_no_certificate(deployment, monkeypatch):
    folder, certificate = deployment.folder, certify(deployment.folder, "127.0.0.2")
    flags = ["--cluster", "eu=1", "--host", "127.0.0.2", "--port", 0, *certificate.flags, "--json"]
    stack = deployment.own(Process([*SIGMAQ, "up", *flags], folder / "up", clean_env(), folder))
    stack.start()
    wait_for(lambda: "Ready" in stack.output, 300)
    url = next(json.loads(line)["url"] for line in stack.output.splitlines() if line[:1] == "{")
    token = (folder / ".sigmaq/token").read_text().strip()
    assert url.startswith("https://127.0.0.2:")

    def sigmaq(*words):
        done = subprocess.run([*SIGMAQ, *words], env=clean_env(), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    sigmaq("submit", "--on", "eu=1", "--wait", "--", "true")
    with pytest.raises(UnreachableError, match=r"not trusted.*SIGMAQ_TLS_CA"):
        Client(url, token).clusters()
    with pytest.raises(UnreachableError, match="use https://"):
        Client(url.replace("https", "http"), token, retry_for=0).clusters()
    monkeypatch.setenv("SIGMAQ_TLS_CA", certificate.file)
    assert [cluster.name for cluster in Client(url, token).clusters()] == ["eu"]
    assert stack.terminate() == 0
