"""How the child meets a stop signal, and how it knows of one that a call has handled itself."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
from _thread import get_ident
from contextlib import suppress
from time import monotonic

from sigmaq_workers.executors.child import TYPE_CHECKING, errors

if TYPE_CHECKING:
    from typing import NoReturn

    from sigmaq_workers.executors.child.wire import Message

_STOP_SIGNALS = (_signal.SIGTERM, _signal.SIGINT, _signal.SIGHUP)
_NO_DESCRIPTOR = -1
_PIPE_BYTES = 1 << 16
_CHECK_SECONDS = 0.001  # Of a run of tiny calls, few are worth the system calls.


class Stopped(SystemExit):
    """SIGTERM, raised in the call so that its `finally` and `with` blocks run."""


class StopSignals:
    """Detects stop signals, even those that a call handles itself.

    Python writes each signal's number to its wakeup descriptor, whichever handler then runs.
    """

    def __init__(self) -> None:
        self._received, self._wakeup = os.pipe()
        os.set_blocking(self._received, False)
        os.set_blocking(self._wakeup, False)
        self._has_raised = False
        self._check_at = 0.0
        self._masks: dict[int, set[int]] = {}  # of the threads that are forking

    def install(self) -> None:
        _signal.set_wakeup_fd(self._wakeup, warn_on_full_buffer=False)
        _signal.signal(_signal.SIGTERM, self._raise_once)
        os.register_at_fork(
            before=self._block, after_in_parent=self._unblock, after_in_child=self._leave_fork
        )

    def add_to(self, reply: Message) -> None:
        """Report any stop signal since the last reply, or that one may have been missed."""
        if (now := monotonic()) > self._check_at:
            self._check_at = now + _CHECK_SECONDS
            if not self._keep_wakeup():
                reply["handles_signals"] = True
        try:
            received = os.read(self._received, _PIPE_BYTES)
        except BlockingIOError:
            return
        if stops := [number for number in _STOP_SIGNALS if number in received]:
            reply["signals"] = stops
            reply["retire"] = True  # The handler may have left a flag that would stop later calls.

    def _keep_wakeup(self) -> bool:
        """False if an event loop has taken the descriptor's place, to handle signals itself."""
        current = _signal.set_wakeup_fd(self._wakeup, warn_on_full_buffer=False)
        if current not in (self._wakeup, _NO_DESCRIPTOR):
            with suppress(OSError, ValueError):  # The loop may have closed it.
                _signal.set_wakeup_fd(current)
        return bool(current == self._wakeup)

    def _raise_once(self, number: int, frame: object) -> None:
        """A supervisor and the worker may both signal, and the second must not end the clean-up."""
        if not self._has_raised:
            self._has_raised = True
            raise Stopped(128 + number)

    def _block(self) -> None:
        """Block stop signals during a fork, or one sent to the fork would count as the child's."""
        self._masks[get_ident()] = _signal.pthread_sigmask(_signal.SIG_BLOCK, _STOP_SIGNALS)

    def _unblock(self) -> None:
        _signal.pthread_sigmask(_signal.SIG_SETMASK, self._masks.pop(get_ident()))

    def _leave_fork(self) -> None:
        """Restore default signal handling in a fork, as pools expect SIGTERM to kill it."""
        _signal.set_wakeup_fd(_NO_DESCRIPTOR)
        if _signal.getsignal(_signal.SIGTERM) == self._raise_once:
            _signal.signal(_signal.SIGTERM, _signal.SIG_DFL)
        self._unblock()


def end_by_sigterm() -> NoReturn:
    import atexit

    atexit._run_exitfuncs()
    errors.flush_output()
    _signal.signal(_signal.SIGTERM, _signal.SIG_DFL)
    _signal.raise_signal(_signal.SIGTERM)
    # This line is reached only if SIGTERM is blocked.
    os._exit(128 + _signal.SIGTERM)
