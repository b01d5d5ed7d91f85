"""Python callables, run in a child that stays warm between tasks."""

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from subprocess import TimeoutExpired
from typing import Any

import orjson

from sigmaq_workers.executors import runner
from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.permissions import Permissions
from sigmaq_workers.executors.processes import Child, Guardian
from sigmaq_workers.protocol.messages import Ending

_EXIT_SECONDS = 5.0


class WarmChild:
    def __init__(
        self,
        permissions: Permissions,
        env: Mapping[str, str],
        cwd: str | None,
        keeper: Guardian,
        slot: int,
    ) -> None:
        self.cwd = cwd
        # A task's own folder would let it put any file in the place of an allowed module.
        own_folder = [str(Path(cwd).absolute())] if cwd and permissions.any_module else []
        import_path = orjson.dumps([*own_folder, str(Path.cwd())]).decode()
        (their_requests, requests), (replies, their_replies) = os.pipe(), os.pipe()
        self._requests, self._replies = os.fdopen(requests, "wb"), os.fdopen(replies, "rb", 0)
        theirs = their_requests, their_replies
        argv = [sys.executable, "-P", runner.__file__, *map(str, theirs), import_path]
        try:
            self._child = Child([*argv, *permissions.modules], env, cwd, keeper, slot, theirs)
        except OSError:
            self._close_pipes()
            raise
        finally:
            for descriptor in theirs:
                os.close(descriptor)
        self._child.listen_to(replies)

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def call(self, attempt: Attempt, identity: Mapping[str, str]) -> Ending | None:
        """Run the attempt. None means that its module has changed and needs a new child."""
        action = attempt.assignment.action
        request = {"args": [], "kwargs": {}, "env": {}, **action, "identity": identity}
        with suppress(BrokenPipeError):  # a dead child shows below
            self._requests.write(orjson.dumps(request) + b"\n")
            self._requests.flush()
        reply = b""
        while not reply.endswith(b"\n"):
            if ending := self._child.watch(attempt):
                self._close_pipes()
                return ending
            if not (chunk := self._replies.read(1 << 16)):
                self._close_pipes()
                with suppress(TimeoutExpired):  # it may only have closed the pipe
                    self._child.process.wait(_EXIT_SECONDS)
                return self._child.finish(attempt)
            reply += chunk
        self._child.drain(attempt)
        return _ending(orjson.loads(reply))

    def close(self) -> None:
        if not self._replies.closed:
            self._close_pipes()
            self._child.close(sweep=False)

    def _close_pipes(self) -> None:
        self._replies.close()
        with suppress(BrokenPipeError):
            self._requests.close()


def _ending(answer: dict[str, Any]) -> Ending | None:
    if "outdated" in answer:
        return None
    if "refused" in answer:
        return Ending("failed", error=answer["refused"], cause="refused")
    if "error" in answer:
        return Ending("failed", answer["exit_code"], answer["error"])
    return Ending("succeeded", 0, result=answer.get("result"))
