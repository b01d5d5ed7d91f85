"""A version's own `sigmaq up`, driven only through what every version promises."""

import os
import sqlite3
import time
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.report import check
from tests.harness.deployment import CALLABLES, TOKEN, job
from tests.harness.processes import SIGMAQ, Process
from tests.harness.waiting import free_port, wait_for

MACHINES = 4


@contextmanager
def running_stack(side):
    """Yields a function that runs so many copies of a task, and returns the seconds it took."""
    with ExitStack() as resources:
        folder = Path(resources.enter_context(TemporaryDirectory()))
        port = free_port()
        argv = [*SIGMAQ, "up", "--cluster", f"eu={MACHINES}", "--state", folder, "--port", port]
        env = side.env | {
            "PYTHONPATH": os.pathsep.join([side.env["PYTHONPATH"], CALLABLES]),
            "SIGMAQ_TOKEN": TOKEN,
            "XDG_STATE_HOME": str(folder),  # or it would replace the user's own `up` for clients
        }
        stack = Process(argv, folder / "up.log", env, folder).start()
        resources.callback(stack.terminate)
        wait_for(lambda: "Ready" in stack.output or not stack.running, 600, "`sigmaq up`")
        check(stack.running, f"`sigmaq up` of {side.name} ended: {stack.output}")

        http = httpx.Client(
            base_url=f"http://127.0.0.1:{port}",
            headers={"Authorization": f"Bearer {TOKEN}"},
            timeout=120,
            trust_env=False,
        )
        resources.enter_context(http)
        database = resources.enter_context(closing(sqlite3.connect(folder / "sigmaq.db")))
        yield partial(_seconds_to_record, http, database)


def _seconds_to_record(http, database, task, count):
    def ending():
        query = "SELECT state FROM job_status WHERE job_id = ?"
        [(state,)] = database.execute(query, [accepted["id"]]).fetchall()
        return state not in ("queued", "running") and state

    began = time.perf_counter()
    answer = http.post("/v1/batches", json={"jobs": [job(eu=[task | {"count": count}])]})
    check(answer.is_success, f"the submission of {task} was refused: {answer.text}")
    [accepted] = answer.json()["jobs"]
    state = wait_for(ending, 600, f"{count:,} of {task}")
    check(state == "succeeded", f"a job of {task} is {state}")
    return time.perf_counter() - began
