"""Coordinators forked from a process that has done their imports and loaded their kernels.

That is most of what a short test costs. Each is still a process of its own, which runs the
command line from its start. Workers, `run`, `up` and benchmarks always get a new interpreter.
"""

import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import signal
import subprocess
import sys
from contextlib import chdir, suppress
from functools import cache
from pathlib import Path

from tests.harness.processes import clean_env

_ROOT = Path(__file__).parents[2]
_READ_AT_START = ("PYTHON", "NUMBA_", "LD_")


def can_serve(env):
    """Whether a fork would be the same to a test as a new interpreter with `env`."""
    if "PYTEST_CURRENT_TEST" not in env or env.get("TEST_NO_FORKING"):
        return False
    return not any(name.startswith(_READ_AT_START) for name, _ in env.items() ^ clean_env().items())


class Forked:
    """`sigmaq ARGUMENTS`, with as much of Popen's interface as tests use."""

    def __init__(self, arguments, log, env, cwd):
        self._process = _context().Process(target=_run, args=(arguments, log, env, cwd))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("sigmaq", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@cache
def _context():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "tests.harness.preloaded"])
    with chdir(_ROOT):  # where the server finds `tests`
        multiprocessing.forkserver.ensure_running()
    return context


def _run(arguments, log, env, cwd):
    with log.open("ab") as output:
        os.dup2(output.fileno(), sys.stdout.fileno())
        os.dup2(output.fileno(), sys.stderr.fileno())
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments
    runpy.run_module("sigmaq_cli", run_name="__main__")
