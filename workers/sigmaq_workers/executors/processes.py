"""Children that can be killed whole, even after their worker has died."""

import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO, cast

from sigmaq_workers.executors import guardian
from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.protocol.messages import Ending

_POLL_SECONDS = 0.1
_CHUNK_BYTES = 1 << 16
_DRAIN_CHUNKS = 32  # more than a pipe holds, yet an end to a descendant that never stops printing


class Guardian:
    """The worker's end of the process that cleans up after it."""

    def __init__(self, owner: str, env: Mapping[str, str]) -> None:
        self.owner = owner
        self._process = subprocess.Popen(
            [sys.executable, "-P", guardian.__file__, owner],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=env,
            start_new_session=True,
        )
        self._pipe = cast(IO[bytes], self._process.stdin)

    def tell(self, group: int) -> None:
        """Add a process group to those that must not outlive the worker; negative removes it."""
        with suppress(OSError, ValueError):
            self._pipe.write(b"%d\n" % group)

    def close(self) -> None:
        self._pipe.close()
        self._process.wait()


class Child:
    """A process in its own session, whose output goes to whichever attempt is watching."""

    def __init__(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        cwd: str | None,
        keeper: Guardian,
        slot: int,
        pass_fds: Sequence[int] = (),
    ) -> None:
        self._keeper, self._mark = keeper, f"{keeper.owner}/{slot}/"
        self.process = subprocess.Popen(
            argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**env, guardian.MARK: self._mark},
            cwd=cwd,
            pass_fds=pass_fds,
            start_new_session=True,
        )
        keeper.tell(self.process.pid)
        self._pipes = cast(list[IO[bytes]], [self.process.stdout, self.process.stderr])
        self._stdout, self._stderr = (pipe.fileno() for pipe in self._pipes)
        self._open = {self._stdout, self._stderr}
        self._poller = select.poll()
        for descriptor in self._open:
            self._poller.register(descriptor, select.POLLIN)

    def listen_to(self, descriptor: int) -> None:
        self._poller.register(descriptor, select.POLLIN)

    def watch(self, attempt: Attempt) -> Ending | None:
        """Collect output until the child speaks on the descriptor that is listened to (None),
        exits, or is interrupted and killed."""
        while True:
            if ending := attempt.interruption():
                self.kill(attempt)
                return ending
            if not self._open:
                with suppress(subprocess.TimeoutExpired):
                    self.process.wait(attempt.patience(_POLL_SECONDS))
            if self._collect(attempt, attempt.patience(_POLL_SECONDS) if self._open else 0):
                return None
            if self.process.poll() is not None:
                return self.finish(attempt)

    def drain(self, attempt: Attempt) -> None:
        for _ in range(_DRAIN_CHUNKS):
            before = attempt.stdout.size + attempt.stderr.size
            self._collect(attempt, 0)
            if attempt.stdout.size + attempt.stderr.size == before:
                return

    def finish(self, attempt: Attempt) -> Ending:
        """Clear up after a child that has exited, and say how it ended."""
        self.drain(attempt)
        code = self.close(sweep=self.process.returncode != 0)
        if code == -signal.SIGKILL:
            return Ending("lost", code, "the task's process was killed (SIGKILL)")
        if code < 0:
            return Ending("failed", code, f"ended by signal {-code} ({signal.strsignal(-code)})")
        return Ending("failed", code, f"exit code {code}") if code else Ending("succeeded", 0)

    def kill(self, attempt: Attempt) -> None:
        guardian.signal_group(self.process.pid, signal.SIGTERM)
        deadline = time.monotonic() + attempt.grace
        while self.process.poll() is None and time.monotonic() < deadline:
            if self._collect(attempt, 0.01):
                break
        self.drain(attempt)
        self.close(sweep=True)

    def close(self, sweep: bool) -> int:
        """Kill the group. With `sweep`, also search for descendants that have left it."""
        guardian.signal_group(self.process.pid, signal.SIGKILL)
        code = self.process.wait()
        if sweep:
            guardian.kill_marked(self._mark)
        self._keeper.tell(-self.process.pid)
        for pipe in self._pipes:
            pipe.close()
        return code

    def _collect(self, attempt: Attempt, seconds: float) -> bool:
        spoke = False
        for descriptor, _ in self._poller.poll(seconds * 1000):
            if descriptor not in self._open:
                spoke = True
            elif chunk := os.read(descriptor, _CHUNK_BYTES):
                (attempt.stdout if descriptor == self._stdout else attempt.stderr).write(chunk)
            else:
                self._open.remove(descriptor)
                self._poller.unregister(descriptor)
        return spoke
