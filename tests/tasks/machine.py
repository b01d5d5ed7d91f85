"""A worker's executors, with real children and no service around them."""

import itertools
import json
from pathlib import Path
from textwrap import dedent

from sigmaq.parcels import digest_of
from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.executors.host import Host
from sigmaq_workers.protocol.messages import Assignment
from sigmaq_workers.protocol.needs import Permissions
from tests.harness.processes import clean_env

CALLABLES = Path(__file__).with_name("callables")
_JOBS = itertools.count(1)


def attempt(
    action, *, job=None, task=0, count=1, number=1, failures=0, submitter="someone", devices=None
):
    """An attempt at a new job, unless `job` is given."""
    assignment = Assignment(
        subjob=1,
        task=task,
        attempt=number,
        job=job or next(_JOBS),
        job_name="a job",
        task_count=count,
        duration=None,
        action={"timeout": 60, **action},
        submitter=submitter,
        failures=failures,
    )
    return Attempt(assignment, devices)


def unmeasured(ending):
    """Without the figures that differ from run to run."""
    return ending._replace(peak_memory=None, cpu_seconds=None)


class Machine:
    """The one machine of a worker that was started in the current folder."""

    def __init__(self, modules=("*",), slot=0, measured=False, **options):
        self._measured = measured
        env = clean_env(PYTHONPATH=str(CALLABLES))
        self.parcels, self.fetched = {}, []
        permissions = Permissions(commands=True, modules=modules)
        self.host = Host("eu", permissions, env, self._fetch, **options)
        self.executor = Executor(self.host, slot, speed=1)

    def run(self, action, **assignment):
        ending = self.executor.run(attempt(action, **assignment), machine=7)
        return ending if self._measured else unmeasured(ending)

    def call(self, call, *args, of=None, **action):
        return self.run({"call": call, "args": list(args), **action}, **(of or {}))

    def result(self, call, *args, **action):
        ending = self.call(call, *args, **action)
        assert ending.state == "succeeded", ending
        return json.loads(ending.result or "null")

    def offer(self, content):
        """Make it a parcel that the coordinator has, and return its digest."""
        self.parcels[digest_of(content)] = content
        return digest_of(content)

    def _fetch(self, job, digest, check):
        self.fetched.append(digest)
        yield self.parcels[digest]

    def close(self):
        self.executor.close()
        self.host.close()


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(dedent(text))
    return path
