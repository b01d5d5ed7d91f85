"""The worker's end of a warm child: what it may be given, and one call."""

import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from sigmaq_workers.executors.attempt import HANDED_BACK, Attempt
from sigmaq_workers.executors.celery_calls import keep_limits
from sigmaq_workers.executors.child import wire
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.child.identity import Identity, as_variables
from sigmaq_workers.executors.guardian import STOP_SIGNALS
from sigmaq_workers.executors.processes import Child
from sigmaq_workers.executors.stopping.signs import Sign
from sigmaq_workers.executors.usage.readings import RUSAGE_UNIT
from sigmaq_workers.protocol.messages import Ending

_SCRIPT = str(Path(wire.__file__).with_name("__main__.py"))
# A child gets this long to run its `atexit` handlers and exit.
_EXIT_SECONDS = 1.0
_REMEMBERED_JOBS = 256
# A child is measured for leaks after any call that is longer than this.
_LONG_ENOUGH_TO_LEAK_SECONDS = 0.005
# During a run of shorter calls, a child is measured this often.
_WEIGHING_SECONDS = 0.1
_SPARE_BYTES = 256 << 20
_SPARE_DESCRIPTORS = 128
_RETURNED_NOTHING = Ending("succeeded", 0)
_TERMINATED = Ending("lost", error="the call was sent SIGTERM, so it may not have finished")
_REPORTED_SIGNS = {"signals": Sign.SIGNALLED, "handles_signals": Sign.HANDLER}  # by a reply's key


class Call:
    """An attempt at a Python callable, with the facts that decide which child may run it."""

    __slots__ = ("attempt", "identity", "job", "module", "package", "purpose")

    def __init__(self, attempt: Attempt, identity: Identity) -> None:
        assignment = attempt.assignment
        action = assignment.action
        self.attempt = attempt
        self.identity = identity
        self.module: str = action["call"].partition(":")[0]
        self.package = self.module.partition(".")[0]
        # Calls share a child only if all of this is equal.
        self.purpose = (
            self.package,
            assignment.submitter,
            action.get("cwd"),
            action.get("env"),
            action.get("cpus"),  # libraries read their threads and devices once
            attempt.devices,
            not attempt.memory,  # a limit needs an exact account of earlier calls' leftovers
        )
        # A job's tasks keep using the code that the job began with. A retry gets the current code,
        # since the user may have edited it to fix the failure.
        self.job = assignment.job if assignment.attempt == 1 and assignment.task_count > 1 else None


class Size(NamedTuple):
    memory: int
    descriptors: int


class WarmChild:
    """A Python process that runs calls one at a time, and keeps its imports between them."""

    def __init__(
        self,
        first: Call,
        setup: dict[str, Any],
        spawn: Callable[[Sequence[str], Sequence[int]], Child],
    ) -> None:
        self.package = first.package
        self.devices = frozenset(first.attempt.devices or ())
        self.calls = 0
        self.modules: set[str] = set()
        # The jobs that have run a task in this child, oldest first.
        self.jobs: dict[int, None] = {}
        self.closed = False
        self.import_failed = False
        self.used_at = time.monotonic()
        # The set-up message, or None once it has been sent.
        self._setup: dict[str, Any] | None = setup
        self._purpose = first.purpose
        self._has_background = False
        self._code_is_old = False
        self._sole_module: str | None = None
        self._bound: dict[str, str] = {}
        self._first_size: Size | None = None
        self._weigh_at = 0.0
        self._closing = threading.Lock()
        with ExitStack() as theirs, ExitStack() as ours:
            their_requests, self._requests = os.pipe()
            theirs.callback(os.close, their_requests)
            ours.callback(os.close, self._requests)
            replies, their_replies = os.pipe()
            theirs.callback(os.close, their_replies)
            ours.callback(os.close, replies)
            passed = their_requests, their_replies
            self._child = spawn([sys.executable, "-P", _SCRIPT, *map(str, passed)], passed)
            self._pipes = ours.pop_all()
        os.set_blocking(self._requests, False)
        self._inbox = wire.Inbox(replies)
        self._child.listen_to(replies, select.POLLIN)

    @property
    def leftovers(self) -> float:
        """The MiB of memory that earlier calls have left allocated in the child."""
        return self._child.meter.leftovers

    def suits(self, call: Call) -> bool:
        return (
            self._purpose == call.purpose
            and self._sole_module in (None, call.module)
            and (not self._bound or self._bound.items() <= as_variables(call.identity).items())
            and (not self._code_is_old or call.job in self.jobs)
        )

    def run(self, call: Call) -> Ending | None:
        """Run the call. None means that nothing ran, and that the call needs another child."""
        attempt = call.attempt
        if self._setup and (failure := self._start(self._setup, attempt)):
            return failure
        if self._has_background:
            # What background work printed between calls belongs to no task, and is dropped.
            self._child.drain(None)
            # A write would not reveal a dead child, as its forks keep the pipe open.
            if self._child.has_exited():
                self.close()
                return None
            # Growth between calls must not count against this task's memory limit.
            if attempt.memory:
                self._child.meter.settle(None, alone=False)
        if self.calls:
            self._child.meter.begin(attempt)
        action = attempt.assignment.action
        request = {
            "call": action["call"],
            "args": action.get("args"),
            "kwargs": action.get("kwargs"),
            "given": action.get("given"),
            "typed": "executor" in action,
            "pickle": action.get("pickle"),
            "identity": call.identity,
            "check_code": self.calls > 0 and call.job not in self.jobs,
        }
        try:
            reply = self._exchange(request, attempt)
        # The child died while it was idle.
        except BrokenPipeError:
            if not self.calls:
                return self._failure_to_start(attempt)
            self.close()
            return None
        if reply and "time_limit" in reply:
            reply = keep_limits(reply, attempt, self._exchange, self._child.process)
        if reply is None:
            return self._end_unanswered(attempt)
        if "outdated" in reply:
            self._code_is_old = True
            if reply["outdated"] == "folder" or not self.jobs or "retire" in reply:
                self.close()
            return None
        self._child.drain(attempt)
        self._note(call, reply)
        now = self.used_at = time.monotonic()
        metered = attempt.memory or now - attempt.began > _LONG_ENOUGH_TO_LEAK_SECONDS
        spent = "retire" in reply
        if metered or now > self._weigh_at:
            self._settle(attempt if metered else None, reply)
            spent = spent or self._is_swollen(attempt)
        ending = self._review(attempt, reply)
        if spent:
            self._end(attempt, attempt.patience(max(attempt.grace, _EXIT_SECONDS)))
        return ending

    def close(self) -> None:
        """End the child, and wait until it is gone, even if another thread is closing it."""
        with self._closing:
            if not self.closed:
                self._end(None, _EXIT_SECONDS)

    def _start(self, setup: dict[str, Any], attempt: Attempt) -> Ending | None:
        self._setup = None
        with suppress(BrokenPipeError):
            if self._exchange(setup, attempt):
                self._child.meter.settle(None, alone=True)
                return None
        return self._failure_to_start(attempt)

    def _review(self, attempt: Attempt, reply: dict[str, Any]) -> Ending:
        if not reply:
            return self._child.review(attempt, _RETURNED_NOTHING)
        signs = [sign for key, sign in _REPORTED_SIGNS.items() if key in reply]
        return self._child.review(attempt, _ending(reply), signs)

    def _end_unanswered(self, attempt: Attempt) -> Ending:
        """End a child that gave no reply, and return the attempt's ending.

        An interruption outranks the exit code, as a child whose pipe is closed exits with 0 whether
        or not it has run the call.
        """
        interruption = attempt.interruption()
        self._hang_up()
        ending = self._child.finish(attempt)
        return interruption or ending

    def _failure_to_start(self, attempt: Attempt) -> Ending:
        ending = self._end_unanswered(attempt)
        if interruption := attempt.interruption():
            return interruption
        if ending is HANDED_BACK or -(ending.exit_code or 0) in STOP_SIGNALS:
            return ending
        reason = attempt.stderr.text().strip() or ending.error or "it exited"
        error = storable(f"could not start Python: {reason}")
        return Ending("failed", ending.exit_code, error, "unfit")

    def _exchange(self, request: dict[str, Any], attempt: Attempt) -> dict[str, Any] | None:
        """The child's reply, or None if it ends or must be stopped without one."""
        child = self._child
        unsent = wire.pack(request)
        # A child that does not read must not hold up the attempt's timeout.
        while unsent := unsent[os.write(self._requests, unsent) :]:
            child.listen_to(self._requests, select.POLLOUT)
            has_room = child.watch(attempt)
            child.stop_listening(self._requests)
            if not has_room:
                return None
        try:
            while child.watch(attempt):
                if (reply := self._inbox.read()) is not None:
                    return reply
        except EOFError:
            pass
        return None

    def _note(self, call: Call, reply: dict[str, Any]) -> None:
        self.calls += 1
        self.modules.add(call.module)
        if call.job and call.job not in self.jobs:
            self.jobs[call.job] = None
            if len(self.jobs) > _REMEMBERED_JOBS:
                del self.jobs[next(iter(self.jobs))]
        if reply:
            # The imports changed the process, so the child may no longer serve other modules.
            if "marked" in reply:
                self._sole_module = call.module
            self._bound = reply.get("bound", self._bound)
            self._has_background |= "background" in reply
            self.import_failed = "import_failed" in reply

    def _settle(self, attempt: Attempt | None, reply: dict[str, Any]) -> None:
        meter = self._child.meter
        if attempt and "reaped_peak" in reply:
            meter.note_reaped_mark(attempt, reply["reaped_peak"] * RUSAGE_UNIT)
        meter.settle(attempt, alone=not self._has_background and "retire" not in reply)

    def _is_swollen(self, attempt: Attempt) -> bool:
        """Whether the child has gained too much memory or too many open files to be kept.

        Growth counts from the end of the first call, which loads what is meant to stay.
        """
        self._weigh_at = self.used_at + _WEIGHING_SECONDS
        if attempt.memory and max(self.leftovers, attempt.peak_memory or 0) > attempt.memory:
            return True
        try:
            size = Size(self._child.handle.memory_info().rss, self._child.handle.num_fds())
        except psutil.Error:
            return False
        first = self._first_size = self._first_size or size
        return (
            size.memory - first.memory > max(_SPARE_BYTES, first.memory // 2)
            or size.descriptors - first.descriptors > _SPARE_DESCRIPTORS
        )

    def _end(self, attempt: Attempt | None, seconds: float) -> None:
        """Let the child exit as a script does. Its remaining output goes to `attempt`."""
        self._hang_up()
        self._child.wait(attempt, seconds)
        self._child.close(sweep=False)

    def _hang_up(self) -> None:
        self.closed = True
        self._child.stop_listening(self._inbox.descriptor)
        self._pipes.close()


def _ending(reply: dict[str, Any]) -> Ending:
    # Programs send themselves SIGINT and SIGHUP, so only SIGTERM by itself voids an outcome.
    if signal.SIGTERM in reply.get("signals", ()):
        return _TERMINATED
    if "error" in reply:
        return Ending(
            "failed",
            reply["exit_code"],
            reply["error"],
            reply.get("cause"),
            result=reply.get("result"),
            retry_in=reply.get("retry_in"),
        )
    return Ending("succeeded", 0, result=reply.get("result"), conversion=reply.get("conversion"))
