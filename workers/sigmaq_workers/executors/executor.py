"""Runs one machine's attempts, of whichever kind."""

import os
import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from uuid import uuid4

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.calls import WarmChild
from sigmaq_workers.executors.permissions import Permissions
from sigmaq_workers.executors.processes import Child, Guardian
from sigmaq_workers.protocol.messages import Ending

_SUCCEEDED = Ending("succeeded", 0)


def task_environment(secrets: Collection[str]) -> dict[str, str]:
    """The worker's environment without the service's settings, or any copy of its secrets."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SIGMAQ_")
        and not any(value == secret or f":{secret}@" in value for secret in secrets)
    }


@dataclass
class Host:
    """What the executors of one worker share."""

    cluster: str
    permissions: Permissions
    env: dict[str, str]
    _guardian: Guardian | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def guardian(self) -> Guardian:
        with self._lock:
            self._guardian = self._guardian or Guardian(uuid4().hex, self.env)
            return self._guardian

    def close(self) -> None:
        if self._guardian:
            self._guardian.close()


class Executor:
    def __init__(self, host: Host, slot: int, speed: float) -> None:
        self._host, self._slot, self._speed = host, slot, speed
        self._warm: WarmChild | None = None

    def run(self, attempt: Attempt, machine: int) -> Ending:
        action = attempt.assignment.action
        if "command" not in action and "call" not in action:
            return attempt.sleep((attempt.assignment.duration or 0) / self._speed) or _SUCCEEDED
        if refusal := self._host.permissions.refusal(action):
            return Ending("failed", error=refusal, cause="refused")
        run = self._run_command if "command" in action else self._run_call
        try:
            ending = run(attempt, self._identity(attempt, machine))
        except OSError as error:
            code = 127 if isinstance(error, FileNotFoundError) else 126  # as shells do
            return Ending("failed", code, f"could not start: {error}")
        if attempt.stdout.size or attempt.stderr.size:
            return ending._replace(stdout=attempt.stdout.text(), stderr=attempt.stderr.text())
        return ending

    def close(self) -> None:
        if self._warm:
            self._warm.close()
            self._warm = None

    def _identity(self, attempt: Attempt, machine: int) -> dict[str, str]:
        assignment = attempt.assignment
        return {
            "SIGMAQ_JOB_ID": str(assignment.job),
            "SIGMAQ_JOB_NAME": assignment.job_name,
            "SIGMAQ_CLUSTER": self._host.cluster,
            "SIGMAQ_MACHINE": str(machine),
            "SIGMAQ_TASK_INDEX": str(assignment.task),
            "SIGMAQ_TASK_COUNT": str(assignment.task_count),
            "SIGMAQ_ATTEMPT": str(assignment.attempt),
        }

    def _run_command(self, attempt: Attempt, identity: dict[str, str]) -> Ending:
        action, host = attempt.assignment.action, self._host
        command = action["command"]
        argv = ["/bin/sh", "-c", command] if isinstance(command, str) else command
        env = {**host.env, **action.get("env", {}), **identity}
        ending = Child(argv, env, action.get("cwd"), host.guardian(), self._slot).watch(attempt)
        assert ending  # only a warm child speaks
        return ending

    def _run_call(self, attempt: Attempt, identity: dict[str, str]) -> Ending:
        host, cwd = self._host, attempt.assignment.action.get("cwd")
        while True:
            if not (self._warm and self._warm.cwd == cwd and self._warm.alive):
                self.close()
                self._warm = WarmChild(host.permissions, host.env, cwd, host.guardian(), self._slot)
            if ending := self._warm.call(attempt, identity):
                return ending
            self.close()
