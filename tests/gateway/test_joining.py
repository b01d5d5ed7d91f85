"""From `up` to a second machine at work."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sigmaq import Client, UnreachableError
from tests.harness.certificates import certify
from tests.harness.processes import SIGMAQ, Process, clean_env
from tests.harness.waiting import wait_for


@pytest.mark.long
def test_a_second_machine_joins_up_with_the_line_that_is_printed(deployment, monkeypatch):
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

    made = sigmaq("token", "create", "lab", "--role", "worker", "--cluster", "the lab")
    (line,) = (line.strip() for line in made.stderr.splitlines() if "sigmaq worker" in line)
    assert made.stdout.strip() in line
    (elsewhere := folder / "elsewhere").mkdir()
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = clean_env(PATH=path, SIGMAQ_TLS_CA=certificate.authority)
    worker = Process(["sh", "-c", f"exec env {line}"], folder / "lab", env, elsewhere)
    deployment.own(worker.start())
    wait_for(lambda: "joined cluster" in worker.output, 60)
    sigmaq("submit", "--on", "the lab=1", "--wait", "--", "touch", "here")
    assert (elsewhere / "here").exists()

    assert stack.terminate() == 0
    stack.argv[stack.argv.index("--port") + 1] = url.rpartition(":")[2]
    stack.start()
    wait_for(lambda: stack.output.count("Ready") == 2, 120)
    sigmaq("submit", "--on", "the lab=1", "--on", "eu=1", "--wait", "--", "true")
    assert worker.output.count("joined cluster") == 1
    assert worker.terminate() == stack.terminate() == 0
