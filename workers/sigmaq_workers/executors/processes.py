"""Children that can be killed whole, even after their worker has died."""

import itertools
import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import IO, cast

import psutil

from sigmaq_workers.executors import guardian
from sigmaq_workers.executors.attempt import HANDED_BACK, Attempt
from sigmaq_workers.executors.spawning import Process, Program
from sigmaq_workers.executors.stopping.review import StopReview
from sigmaq_workers.executors.stopping.signs import Sign, SignWatcher
from sigmaq_workers.executors.usage.census import Census
from sigmaq_workers.executors.usage.meter import Meter
from sigmaq_workers.protocol.messages import Ending

_POLL_SECONDS = 0.1
_EXIT_POLL_SECONDS = 0.01
_CHUNK_BYTES = 1 << 16
# This is more than a pipe holds, but ends a drain if a descendant never stops printing.
_DRAIN_CHUNKS = 32


class Guardian:
    """The worker's end of the process that cleans up after it."""

    def __init__(
        self, owner: str, env: Mapping[str, str], on_signal: Callable[[], None] = lambda: None
    ) -> None:
        """`on_signal` is called, from another thread, when the guardian gets a stop signal."""
        self._owner = owner
        self._serials = itertools.count()
        self.census = Census()
        # The guardian inherits this mask, so no stop signal can kill it while Python starts.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, guardian.STOP_SIGNALS)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", guardian.__file__, owner],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                env=env,
                start_new_session=True,
            )
            threading.Thread(
                target=self._listen, args=[on_signal], name="guardian", daemon=True
            ).start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._pipe = cast(IO[bytes], self._process.stdin)

    def new_mark(self) -> str:
        return f"{self._owner}/{next(self._serials)}/"

    def tell(self, group: int) -> None:
        """Add a process group to those that must not outlive the worker; negative removes it."""
        with suppress(OSError, ValueError):
            self._pipe.write(b"%d\n" % group)

    def take_charge_of(self, folder: Path) -> None:
        with suppress(OSError, ValueError):
            self._pipe.write(b"folder %b\n" % bytes(folder).hex().encode())

    def close(self) -> None:
        self._pipe.close()
        self._process.wait()

    def _listen(self, on_signal: Callable[[], None]) -> None:
        with cast(IO[bytes], self._process.stdout) as reports:
            while report := reports.read(1):
                if report[0] in guardian.STOP_SIGNALS:  # A site's start-up code may print too.
                    on_signal()


class Child:
    """A process in its own session, whose output goes to whichever attempt is watching."""

    def __init__(
        self, program: Program, keeper: Guardian, stop_review: StopReview, is_warm: bool
    ) -> None:
        self._keeper = keeper
        self._stop_review = stop_review
        self._mark = keeper.new_mark()
        self.process = Process(program._replace(env={**program.env, guardian.MARK: self._mark}))
        pid = self.process.pid
        keeper.tell(pid)
        self.meter = Meter(pid, partial(keeper.census.descendants, pid, self._mark))
        self._signs = SignWatcher(pid, is_warm)
        self._open = {self.process.stdout, self.process.stderr}
        self._poller = select.poll()
        for descriptor in self._open:
            self._poller.register(descriptor, select.POLLIN)

    @cached_property
    def handle(self) -> psutil.Process:
        return psutil.Process(self.process.pid)

    def has_exited(self) -> bool:
        return self.process.has_exited()

    def listen_to(self, descriptor: int, event: int) -> None:
        self._poller.register(descriptor, event)

    def stop_listening(self, descriptor: int) -> None:
        self._poller.unregister(descriptor)

    def watch(self, attempt: Attempt) -> bool:
        """Collect output until a descriptor that is listened to is ready (True), or until the
        child exits or the attempt is interrupted, after which `finish` is due."""
        while not attempt.interruption():
            seconds = attempt.patience(self._pause(attempt))
            if not self._open:
                self.process.wait(seconds)
                seconds = 0
            if self._read(attempt, self._poller.poll(seconds * 1000)):
                return True
            self._signs.follow(attempt)  # A process shows its handlers until it is waited for.
            if self.has_exited():
                break
            self._follow(attempt)
        return False

    def drain(self, attempt: Attempt | None) -> None:
        """Collect what has been printed so far, for nobody if there is no attempt."""
        if not self._open:
            return
        for _ in range(_DRAIN_CHUNKS):
            events = self._poller.poll(0)
            if not events or (self._read(attempt, events) and len(events) == 1):
                return

    def wait(self, attempt: Attempt | None, seconds: float) -> None:
        """Give the child this long to exit."""
        deadline = time.monotonic() + seconds
        while not self.has_exited() and (left := deadline - time.monotonic()) > 0:
            if self._open:
                self._collect(attempt, min(left, _EXIT_POLL_SECONDS))
            else:
                self.process.wait(min(left, _POLL_SECONDS))
            if attempt and self.process.returncode is None:
                self._follow(attempt)
                if attempt.interruption():
                    break
        self.drain(attempt)

    def finish(self, attempt: Attempt) -> Ending:
        """See the child to its end, clear up, and say how it ended."""
        self.wait(attempt, math.inf)
        if self.process.returncode is None:
            self.meter.sample(attempt)  # nobody will wait for its descendants
            ending = cast(Ending, attempt.interruption())
            self._terminate(attempt)
        elif (ending := self.review(attempt, _ending(self.process.returncode))) is HANDED_BACK:
            self._wait_for_descendants(attempt, lambda: self._is_being_swept(attempt))
            self._terminate(attempt)
        self.close(sweep=ending.state != "succeeded")
        if usage := self.process.usage:
            self.meter.note_exit(attempt, usage)
        return ending

    def review(self, attempt: Attempt, ending: Ending, reported: Iterable[Sign] = ()) -> Ending:
        """Return `ending`, or another one if a stop signal may have caused it."""
        signs = self._signs.collect(attempt, ending)
        signs.update(reported)
        return self._stop_review.review(attempt, signs) or ending

    def close(self, sweep: bool) -> int:
        """Kill the group. With `sweep`, also search for descendants that have left it."""
        guardian.signal_group(self.process.pid, signal.SIGKILL)
        self.process.has_exited(wait=True)
        if sweep:
            guardian.kill_marked(self._mark)
        self._keeper.tell(-self.process.pid)
        self.process.close_pipes()
        self._signs.close()
        return cast(int, self.process.returncode)

    def _terminate(self, attempt: Attempt) -> None:
        """Send SIGTERM, and give every descendant the attempt's grace to exit.

        Waiting for the child alone is not enough: a shell exits long before the program that it ran
        has saved its work.
        """
        if not attempt.grace:
            return
        group = self.process.pid
        deadline = time.monotonic() + attempt.grace
        guardian.signal_group(group, signal.SIGTERM)
        guardian.signal_group(group, signal.SIGCONT)  # a stopped process handles nothing
        for process in guardian.marked(self._mark):
            with suppress(psutil.Error, OSError):
                if os.getpgid(process.pid) != group:
                    process.terminate()
        self._wait_for_descendants(attempt, lambda: time.monotonic() < deadline)

    def _follow(self, attempt: Attempt) -> None:
        # Sampling usage is costly, so a short task is sampled only if it has a memory limit.
        if attempt.memory or time.monotonic() - attempt.began >= _POLL_SECONDS:
            self.meter.follow(attempt)
        self._stop_review.stop_if_overdue(attempt)

    def _is_being_swept(self, attempt: Attempt) -> bool:
        """Whether the descendants have had a signal from outside, and still have time to exit."""
        self._stop_review.stop_if_overdue(attempt)
        return self._stop_review.is_swept and not attempt.interruption()

    def _wait_for_descendants(self, attempt: Attempt, has_time: Callable[[], bool]) -> None:
        living = self._descendants()
        while living and has_time():
            self._collect(attempt, _EXIT_POLL_SECONDS)
            # A handler may start a process of its own, so the last to end is followed by a search.
            living = list(filter(_is_alive, living)) or self._descendants()
        self.drain(attempt)

    def _descendants(self) -> list[psutil.Process]:
        found = guardian.marked(self._mark)
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if os.getpgid(pid) == self.process.pid:
                    found.append(psutil.Process(pid))
        return list(filter(_is_alive, found))

    def _pause(self, attempt: Attempt) -> float:
        pause = min(self._signs.seconds_to_look(attempt), _POLL_SECONDS)
        if attempt.memory:
            pause = min(pause, self.meter.seconds_to_sample(attempt))
        return max(0.0, pause)

    def _collect(self, attempt: Attempt | None, seconds: float) -> bool:
        return self._read(attempt, self._poller.poll(seconds * 1000))

    def _read(self, attempt: Attempt | None, events: list[tuple[int, int]]) -> bool:
        ready = False
        for descriptor, event in events:
            if descriptor not in self._open:
                ready = True
            elif event == select.POLLHUP or not (chunk := os.read(descriptor, _CHUNK_BYTES)):
                self._open.remove(descriptor)
                self._poller.unregister(descriptor)
            elif attempt:
                is_stdout = descriptor == self.process.stdout
                (attempt.stdout if is_stdout else attempt.stderr).write(chunk)
        return ready


def _ending(code: int) -> Ending:
    """A task that was killed or told to stop is lost, and runs again. A crash is a failure."""
    if code == -signal.SIGKILL:
        return Ending("lost", code, "the task's process was killed (SIGKILL)")
    if code < 0:
        error = f"ended by signal {-code} ({signal.strsignal(-code)})"
        return Ending("lost" if -code in guardian.STOP_SIGNALS else "failed", code, error)
    return Ending("failed", code, f"exit code {code}") if code else Ending("succeeded", 0)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
