"""Tasks that will not die, and tasks that will not stop printing."""

import psutil
import pytest

from tests.harness.deployment import job
from tests.harness.processes import alive
from tests.harness.tasks import lines
from tests.harness.waiting import wait_for

STUBBORN = """
    sh -c 'trap "" TERM; echo $$ >> pids; while :; do sleep 1; done' &
    setsid sh -c 'trap "" TERM; echo $$ >> pids; while :; do sleep 1; done' &
    echo $$ >> pids; wait"""


@pytest.mark.parametrize(
    "how", ["cancel", pytest.param("timeout", marks=pytest.mark.long), "kill the worker"]
)
def test_no_descendant_survives(deployment, how):
    deployment.start(eu=1)
    task = {"command": STUBBORN, "grace": 0.5} | ({"timeout": 2} if how == "timeout" else {})
    (job_id,) = deployment.submit(job(eu=[task]))
    wait_for(lambda: len(lines(deployment.folder, "pids")) == 3)
    if how == "cancel":
        deployment.post(f"/v1/jobs/{job_id}/cancel")
    elif how == "kill the worker":
        deployment.workers["eu"].kill()

    wait_for(lambda: not any(alive(int(pid)) for pid in lines(deployment.folder, "pids")))
    ending = {"cancel": "cancelled", "timeout": "failed", "kill the worker": "lost"}[how]
    wait_for(lambda: deployment.attempts(job_id) == [ending])


@pytest.mark.usefixtures("database_url")
def test_output_is_capped_says_so_and_need_not_be_text(deployment):
    deployment.start(eu=1)
    worker = psutil.Process(deployment.workers["eu"].pid)
    before = most = worker.memory_info().rss
    flood = r"printf 'first \377\000'; head -c 1000000000 /dev/zero; printf last"
    (job_id,) = deployment.submit(job(eu=[{"command": flood}]))

    def done():
        nonlocal most
        most = max(most, worker.memory_info().rss)
        return deployment.state(job_id) == "succeeded"

    wait_for(done, 120)
    (attempt,) = deployment.get(f"/v1/jobs/{job_id}/attempts", output=True)["attempts"]
    assert attempt["stdout"].startswith("first \ufffd\ufffd")
    assert attempt["stdout"].endswith("last")
    assert "[output truncated: 999,934,476 bytes left out]" in attempt["stdout"]
    assert len(attempt["stdout"]) < 66_000
    assert most - before < 20 * 2**20
