import os
import signal
import subprocess
import sys

import psutil
import pytest

SIGMAQ = [sys.executable, "-P", "-m", "sigmaq_cli"]


def clean_env(**extra):
    """A user's environment: none of our settings, output buffered, and bytecode kept."""
    dropped = ("SIGMAQ_", "PYTHONUNBUFFERED", "PYTHONDONTWRITEBYTECODE")
    return {k: v for k, v in os.environ.items() if not k.startswith(dropped)} | extra


def need(found, what):
    """Skip a test for want of a system program, except in CI, which installs them all."""
    assert found or not os.environ.get("CI"), f"this test needs {what}"
    if not found:
        pytest.skip(f"this test needs {what}")
    return found


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Process:
    """A child that can be killed, paused and started again, with its output in a file."""

    def __init__(self, argv, log, env=None, cwd=None):
        self.argv, self.log, self.env, self.cwd = [str(word) for word in argv], log, env, cwd
        self.popen = None

    def start(self):
        with self.log.open("ab") as log:
            self.popen = self._launch(log)
        return self

    def _launch(self, log):
        options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        return subprocess.Popen(self.argv, env=self.env, cwd=self.cwd, **options)

    @property
    def pid(self):
        return self.popen.pid

    @property
    def running(self):
        return self.popen.poll() is None

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def terminate(self, seconds=30):
        self.popen.terminate()
        return self.popen.wait(seconds)

    def pause(self):
        self.popen.send_signal(signal.SIGSTOP)

    def resume(self):
        self.popen.send_signal(signal.SIGCONT)

    def descendants(self):
        return psutil.Process(self.pid).children(recursive=True) if self.running else []
