"""Child processes that are restarted if they die, and that never outlive this one."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

from sigmaq.errors import SigmaqError
from sigmaq_cli.output import note
from sigmaq_workers.executors.guardian import signal_group
from sigmaq_workers.executors.processes import Guardian

SIGMAQ = (sys.executable, "-P", "-m", "sigmaq_cli")
_STOP_SECONDS = 8.0
_QUIET_SECONDS = 3.0
_MOST_RESTARTS = 10
_RESTART_WINDOW_SECONDS = 60.0
_LOG_TAIL_LINES = 8


@dataclass
class Service:
    """A child process to keep running. `deaths` has the times of its recent exits."""

    name: str
    argv: Sequence[str]
    env: Mapping[str, str] = field(default_factory=dict)
    pass_fds: Sequence[int] = ()
    # A service that runs tasks is not killed when slow to stop, so the tasks get their `grace`.
    runs_tasks: bool = False
    deaths: list[float] = field(default_factory=list)


class Supervisor:
    """Starts, restarts and stops services, whose output all goes to one log."""

    def __init__(self, log: Path) -> None:
        self._log = log
        # The stack's settings come from its own flags, and not from a shell set up for another.
        self._env = {k: v for k, v in os.environ.items() if not k.startswith("SIGMAQ_")}
        self._guardian = Guardian(uuid4().hex, self._env)
        self._running: dict[str, tuple[Service, subprocess.Popen[bytes]]] = {}

    def start(self, service: Service) -> None:
        with os.fdopen(os.open(self._log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)) as log:
            process = subprocess.Popen(
                service.argv,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**self._env, **service.env},
                pass_fds=service.pass_fds,
                # Ctrl-C then reaches only this process, which stops the services in order.
                start_new_session=True,
            )
        self._guardian.tell(process.pid)
        self._running[service.name] = service, process

    def check(self, restart: bool) -> None:
        """Restart dead services. Raises if `restart` is false, or if one keeps dying."""
        for service, process in list(self._running.values()):
            if process.poll() is None:
                continue
            self._guardian.tell(-process.pid)
            del self._running[service.name]
            now = time.monotonic()
            service.deaths = [
                *(t for t in service.deaths if t > now - _RESTART_WINDOW_SECONDS),
                now,
            ]
            if not restart or len(service.deaths) > _MOST_RESTARTS:
                raise self.failure(f"{service.name} stopped")
            note(f"{service.name} stopped with code {process.returncode}; starting it again")
            self.start(service)

    def failure(self, what: str) -> SigmaqError:
        tail = self._log.read_text(errors="replace").splitlines()[-_LOG_TAIL_LINES:]
        return SigmaqError("\n  ".join([f"{what}. The log ends:", *tail]))

    def stop(self, names: Iterable[str]) -> None:
        """Terminate the services and wait. A slow one is killed, unless it runs tasks."""
        stopping = [self._running.pop(name) for name in names if name in self._running]
        for _, process in stopping:
            process.terminate()
        began = time.monotonic()
        for service, process in stopping:
            patience = _QUIET_SECONDS if service.runs_tasks else _STOP_SECONDS
            try:
                process.wait(max(0.0, began + patience - time.monotonic()))
            except subprocess.TimeoutExpired:
                if service.runs_tasks:
                    note(f"{service.name} is giving its tasks their grace; Ctrl-C kills them now")
                else:
                    signal_group(process.pid, signal.SIGKILL)
                process.wait()
            self._guardian.tell(-process.pid)

    def close(self) -> None:
        self._guardian.close()
