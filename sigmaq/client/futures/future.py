"""The future of a job, and the ticket through which the client completes it.

The base class's state stays pending until the job has ended, because `concurrent.futures` refuses
to cancel a future that it considers running.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import suppress
from copy import copy
from queue import Empty, SimpleQueue
from time import monotonic
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from sigmaq import values
from sigmaq.client.api import Document
from sigmaq.client.futures.background import in_event_loop
from sigmaq.client.futures.conversions import Notice
from sigmaq.client.futures.task_error import task_error
from sigmaq.errors import ConversionWarning, SigmaqError

if TYPE_CHECKING:
    from sigmaq.client.futures.hub import Hub

_T = TypeVar("_T")


class Future(futures.Future[_T]):
    """A job's result. As an argument of another call, it stands for that result."""

    def __init__(self, ticket: "Ticket") -> None:
        super().__init__()
        self._ticket = ticket
        self._warning: ConversionWarning | None = None  # one that a filter has made an error

    @property
    def job_id(self) -> int:
        """Waits until the job is stored. If it cannot be, this raises the reason."""
        ticket = self._ticket
        ticket.sent.wait()
        if ticket.job_id is None:
            self.result()
            raise SigmaqError("this future has no job, as there was nothing to run")
        return ticket.job_id

    def result(self, timeout: float | None = None) -> _T:
        self.exception(timeout)
        if self._warning:
            raise self._warning
        return super().result()

    def exception(self, timeout: float | None = None) -> BaseException | None:
        error = super().exception(timeout)
        try:
            self._ticket.notice.tell()
        except ConversionWarning as warning:  # asyncio would wait for ever if this method raised
            self._warning = warning
        return self._warning or error

    def cancel(self) -> bool:
        """Cancel the job, even if it is running. False means that it has ended.

        In an event loop this does not wait for the coordinator: the future is cancelled at once,
        and the job soon after.
        """
        if not self.done():
            cancelling = self._ticket.hub.cancelling
            if in_event_loop():
                cancelling.soon(self._ticket)
                return super().cancel()
            cancelling.now([self._ticket])
        return self.cancelled()

    def running(self) -> bool:
        return self._ticket.started and not self.done()

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        super().add_done_callback(lambda _: self._ticket.hub.call_back(fn, self))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a future cannot be pickled")


class Ticket:
    """A future's internal state: what is known of its job, and the methods that complete it."""

    def __init__(
        self, hub: "Hub", on_end: Callable[["Ticket"], None], notice: Notice, *, only: bool
    ) -> None:
        self.hub = hub
        self.notice = notice
        self.only = only  # whether the future gives its one task's result, and not a list
        self.future: Future[Any] = Future(self)
        self.job_id: int | None = None
        # This is set once the job is stored, or once it is clear that it never will be.
        self.sent = threading.Event()
        self.started = False
        self.ended = False
        self.error: BaseException | None = None  # why it has failed, if it has
        self.taken: int | None = None  # the position from which results are wanted as they come
        self._results: list[Any] = []
        self._on_end = on_end
        self._ending = threading.Lock()
        self._settle: Callable[[], object] | None = None  # gives the future its end, once known

    def receive(self, outcome: Document) -> None:
        """Apply this job's entry in an answer of /v1/outcomes. The last one ends the future."""
        self._note_conversion(outcome)
        if outcome["state"] == "succeeded":
            self._results += map(self._value, outcome["results"])
        if outcome["more"]:
            self.taken = outcome["next"]
        elif outcome["state"] == "succeeded":
            self.succeed(self._results[0] if self.only else self._results)
        elif outcome["failure"]:
            self.fail(task_error(outcome["failure"]))
        else:
            self.mark_cancelled()

    def succeed(self, result: object) -> None:
        self._end(lambda: self.future.set_result(result))

    def fail(self, error: BaseException) -> None:
        """Fail the future with a copy of `error`, so that futures do not share one traceback."""
        with suppress(Exception):
            error = copy(error)
        self.error = error
        self._end(lambda: self.future.set_exception(error))

    def mark_cancelled(self) -> None:
        # Cancel before `_end`, so that the future is cancelled on return even if another thread is
        # already ending the ticket.
        futures.Future.cancel(self.future)
        self._end(self._settle_as_cancelled)

    def after_fork(self) -> None:
        """In the child, no thread will end this future, and its callbacks are the parent's to run.

        It can still be an argument, if its job had been stored.
        """
        futures.Future.__init__(self.future)
        self.sent, self._ending, self.ended = threading.Event(), threading.Lock(), False
        if self._settle:  # the fork came while the parent was ending it
            self._end(self._settle)
            return
        self.fail(
            SigmaqError(
                "this future was pending when the process forked, so it ends only in the parent: "
                "read it there, or submit after the fork"
            )
        )

    def _settle_as_cancelled(self) -> None:
        futures.Future.cancel(self.future)
        self.future.set_running_or_notify_cancel()

    def _note_conversion(self, outcome: Document) -> None:
        if conversion := outcome.get("conversion"):  # an earlier release's coordinator sends none
            self.notice.note(f"{conversion}. To choose its form, convert it in the function")

    def _value(self, text: str) -> Any:
        try:
            try:
                return values.from_text(text, exact=True)
            except values.UnknownZoneError as error:
                self.notice.note(f"a time has only its offset, as {error}")
                return values.from_text(text)
        except Exception as error:
            problem = f"a worker sent a result that cannot be read: {error!r:.200}"
            raise SigmaqError(problem) from None

    def _end(self, settle: Callable[[], object]) -> None:
        """Complete the future by calling `settle`. Only the first call has any effect."""
        with self._ending:
            if self.ended:
                return
            self._settle = settle
            self.ended = True
        try:
            settle()
        except futures.InvalidStateError:  # Another thread has just cancelled the future.
            self.future.set_running_or_notify_cancel()
        finally:
            self._results = []
            self.sent.set()
            self._on_end(self)


class Stream(Ticket):
    """The ticket of a `map`, whose results are read in order as they come."""

    def __init__(
        self, hub: "Hub", on_end: Callable[[Ticket], None], notice: Notice, chunks: list[int]
    ) -> None:
        super().__init__(hub, on_end, notice, only=False)
        self.taken = 0
        self._chunks = chunks  # how many calls each task makes
        self._arrivals: SimpleQueue[str | BaseException | None] = SimpleQueue()

    def receive(self, outcome: Document) -> None:
        if self.taken is not None:
            self.taken = outcome["next"]
            self._note_conversion(outcome)
            for text in outcome["results"]:
                self._arrivals.put(text)
            if outcome["more"]:
                return
            # The map's other calls go on until the reader reaches this failure.
            if outcome["failure"]:
                self._arrivals.put(task_error(outcome["failure"]))
                self.taken = None
        if outcome["state"] == "cancelled":
            self.mark_cancelled()
        elif outcome["state"] != "running":
            self.succeed(None)

    def results(self, deadline: float | None) -> Iterator[Any]:
        try:
            for calls in self._chunks:
                result = self._value(self._next(deadline))
                self.notice.tell()
                yield from result if calls > 1 else [result]
        except BaseException:
            # The garbage collector may be closing this generator, so nothing here may block.
            if not self.ended:
                self.hub.cancelling.soon(self)
            raise

    def _next(self, deadline: float | None) -> str:
        try:
            patience = None if deadline is None else max(0.0, deadline - monotonic())
            arrival = self._arrivals.get(timeout=patience)
        except Empty:
            raise TimeoutError("the map's next result did not come within its timeout") from None
        if isinstance(arrival, str):
            return arrival
        self.notice.tell()  # a parent's conversion may be why the call failed
        raise arrival or self.future.exception() or SigmaqError("the job gave too few results")

    def _end(self, settle: Callable[[], object]) -> None:
        super()._end(settle)
        self._arrivals.put(None)
