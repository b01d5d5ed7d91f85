"""The worker's end of a warm child: what it may be given, and one call."""

import os
import select
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.child import wire
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.processes import Child
from sigmaq_workers.protocol.messages import Ending

_SCRIPT = str(Path(wire.__file__).with_name("__main__.py"))
_EXIT_SECONDS = 1.0  # for `atexit` and the like
_REMEMBERED_JOBS = 256
_WEIGHING_SECONDS = 0.01  # too short for much to leak, and long enough for weighing to cost little
_SPARE_BYTES = 256 << 20
_SPARE_DESCRIPTORS = 128
_RETURNED_NOTHING = Ending("succeeded", 0)


class Purpose(NamedTuple):
    """Calls share a child only if all of this is equal."""

    package: str
    submitter: str
    cwd: str | None
    env: Mapping[str, str]


class Call(NamedTuple):
    attempt: Attempt
    purpose: Purpose
    module: str
    identity: dict[str, str]


class Size(NamedTuple):
    memory: int
    descriptors: int


class WarmChild:
    def __init__(
        self,
        purpose: Purpose,
        setup: dict[str, Any],
        spawn: Callable[[Sequence[str], Sequence[int]], Child],
    ) -> None:
        self.purpose = purpose
        self.calls = 0
        self.modules: set[str] = set()
        self.closed = False
        self.import_failed = False
        self.used_at = time.monotonic()
        self._setup: dict[str, Any] | None = setup  # until the child has it
        self._jobs: dict[int, None] = {}
        self._code_is_old = False
        self._sole_module: str | None = None
        self._bound: dict[str, str] = {}
        self._first_size: Size | None = None
        self._weigh_at = 0.0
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

    def suits(self, call: Call) -> bool:
        return (
            self.purpose == call.purpose
            and self._sole_module in (None, call.module)
            and (not self._bound or self._bound.items() <= call.identity.items())
            and (not self._code_is_old or self.has_begun(call))
        )

    def has_begun(self, call: Call) -> bool:
        """Whether the call's job has run here, and so should go on with this child's code.

        A further attempt does not: the edit may be what mends it.
        """
        assignment = call.attempt.assignment
        return assignment.job in self._jobs and assignment.attempt == 1

    def run(self, call: Call) -> Ending | None:
        """None means that nothing has run, and that the call needs another child."""
        attempt = call.attempt
        new = self._setup is not None
        if new:
            if failure := self._start(attempt):
                return failure
        elif self._child.drain(None):  # its pipe has closed: it has died while idle
            self.close()
            return None
        action = attempt.assignment.action
        request = {
            "call": action["call"],
            "args": action.get("args", ()),
            "kwargs": action.get("kwargs", {}),
            "identity": call.identity,
            "check_code": not (new or self.has_begun(call)),
        }
        reply = self._exchange(request, attempt)
        if isinstance(reply, Ending):
            return reply
        if "outdated" in reply:
            self._code_is_old = True
            if reply["outdated"] == "folder" or not self._jobs:
                self.close()
            return None
        self._child.drain(attempt)
        self._note(call, reply)
        if "retire" in reply or self._is_swollen():
            self._end(attempt, attempt.patience(max(attempt.grace, _EXIT_SECONDS)))
        return _ending(reply) if reply else _RETURNED_NOTHING

    def close(self) -> None:
        if not self.closed:
            self._end(None, _EXIT_SECONDS)

    def _start(self, attempt: Attempt) -> Ending | None:
        setup, self._setup = self._setup or {}, None
        ending = self._exchange(setup, attempt)
        if not isinstance(ending, Ending):
            return None
        if attempt.interruption():
            return ending
        reason = attempt.stderr.text().strip() or ending.error or "it exited"
        error = storable(f"could not start Python: {reason}")
        return Ending("failed", ending.exit_code, error, "unfit")

    def _exchange(self, request: dict[str, Any], attempt: Attempt) -> dict[str, Any] | Ending:
        """The child's reply or, if it ends without one, how it ended."""
        child = self._child
        with suppress(BrokenPipeError, EOFError):
            if self._send(wire.pack(request), attempt):
                while child.watch(attempt):
                    if (reply := self._inbox.read()) is not None:
                        return reply
        self._hang_up()
        return child.finish(attempt)

    def _send(self, message: bytes, attempt: Attempt) -> bool:
        """A child that does not read must not hold up the attempt's timeout."""
        unsent = memoryview(message)
        while unsent := unsent[os.write(self._requests, unsent) :]:
            self._child.listen_to(self._requests, select.POLLOUT)
            has_room = self._child.watch(attempt)
            self._child.stop_listening(self._requests)
            if not has_room:
                return False
        return True

    def _note(self, call: Call, reply: dict[str, Any]) -> None:
        self.calls += 1
        self.modules.add(call.module)
        self.used_at = time.monotonic()
        assignment = call.attempt.assignment
        if assignment.task_count > 1:
            self._jobs[assignment.job] = None
            if len(self._jobs) > _REMEMBERED_JOBS:
                del self._jobs[next(iter(self._jobs))]
        if "marked" in reply:  # what its imports did to the process is not for other modules
            self._sole_module = call.module
        self._bound = reply.get("bound", self._bound)
        self.import_failed = "import_failed" in reply

    def _is_swollen(self) -> bool:
        """Growth counts from the end of the first call, which loads what is meant to stay."""
        if self.used_at < self._weigh_at:
            return False
        self._weigh_at = self.used_at + _WEIGHING_SECONDS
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
        """Let the child exit as a script does, with its last words going to `attempt`."""
        self._hang_up()
        self._child.wait(attempt, seconds)
        self._child.close(sweep=False)

    def _hang_up(self) -> None:
        self.closed = True
        self._child.stop_listening(self._inbox.descriptor)
        self._pipes.close()


def _ending(reply: dict[str, Any]) -> Ending:
    if "error" in reply:
        return Ending("failed", reply["exit_code"], reply["error"], reply.get("cause"))
    return Ending("succeeded", 0, result=reply.get("result"))
