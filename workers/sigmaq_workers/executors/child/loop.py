"""The child's one event loop, so that a module's asyncio clients outlive a call."""

from __future__ import annotations

import sys
import warnings
from contextlib import suppress

from sigmaq_workers.executors.child import TYPE_CHECKING
from sigmaq_workers.executors.child.code import is_installed

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop
    from collections.abc import Awaitable
    from typing import Any

_WAITS_FOR_INPUT = ("asyncio.queues", "asyncio.streams", "asyncio.locks")


class EventLoop:
    def __init__(self) -> None:
        self._loop: AbstractEventLoop | None = None

    def run(self, awaitable: Awaitable[Any]) -> Any:
        import asyncio

        loop = self._current()
        task = asyncio.ensure_future(awaitable, loop=loop)
        try:
            return loop.run_until_complete(task)
        finally:
            # The call is being stopped, and the coroutine's `finally` blocks need the loop.
            if not task.done():
                task.cancel()
                with suppress(BaseException):
                    loop.run_until_complete(task)

    def restore(self) -> bool:
        """Make the loop current, whatever `asyncio.run` has done. False if work is left on it."""
        if "asyncio.events" not in sys.modules:
            return True
        loop = self._current()
        handles = [*getattr(loop, "_scheduled", ()), *getattr(loop, "_ready", ())]
        if any(not handle.cancelled() and _calls_users_code(handle) for handle in handles):
            return False
        return all(_is_passive(task.get_coro()) for task in sys.modules["asyncio"].all_tasks(loop))

    def close(self) -> None:
        """Cancel what is left, as `asyncio.run` does."""
        if (loop := self._loop) and not loop.is_closed():
            import asyncio

            if tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                loop.run_until_complete(asyncio.wait(tasks))
            loop.run_until_complete(loop.shutdown_asyncgens())

    def _current(self) -> AbstractEventLoop:
        import asyncio

        if self._loop is None:
            with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
                # An existing loop is reused, as an import may have bound objects to it.
                self._loop = asyncio.get_event_loop()
        if self._loop is None or self._loop.is_closed():
            self._loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self._loop)
        return self._loop


def _calls_users_code(handle: Any) -> bool:
    if code := getattr(handle._callback, "__code__", None):
        return not is_installed(code.co_filename)
    return handle._callback is print


def _is_passive(coroutine: Any) -> bool:
    """Whether the coroutine runs only library code, or waits for input like a client's reader."""
    frames = []
    while frame := getattr(coroutine, "cr_frame", None):
        frames.append(frame)
        coroutine = coroutine.cr_await
    if all(is_installed(frame.f_code.co_filename) for frame in frames):
        return True
    return frames[-1].f_globals.get("__name__") in _WAITS_FOR_INPUT
