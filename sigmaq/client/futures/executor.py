"""What `client.executor()` returns."""

import logging
import threading
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from concurrent import futures
from functools import partial
from itertools import chain
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar, overload

from sigmaq.client.api import Document
from sigmaq.client.forks import renew_after_fork
from sigmaq.client.futures import conversions, functions, signatures
from sigmaq.client.futures.arguments import Arguments, parent_of
from sigmaq.client.futures.background import in_event_loop
from sigmaq.client.futures.future import Future, Stream, Ticket
from sigmaq.client.futures.hub import Hub
from sigmaq.client.futures.sending import Outgoing
from sigmaq.client.futures.settings import read_settings, read_sites
from sigmaq.client.parcels import Parcel
from sigmaq.client.records import job_ids
from sigmaq.errors import InputError
from sigmaq.model.subjob import Sites
from sigmaq.parcels import BY_NAME
from sigmaq.text.wording import quote

log = logging.getLogger("sigmaq.client")

_P = ParamSpec("_P")
_T = TypeVar("_T")
_A = TypeVar("_A")
_B = TypeVar("_B")
_C = TypeVar("_C")
# A value, a future of it, or a container that may hold futures.
_Given: TypeAlias = Future[_A] | _A | list[Any] | tuple[Any, ...] | set[Any] | dict[Any, Any]


class Executor(futures.Executor):
    """Runs calls as jobs. `task_defaults` gives the `env` and `cwd` that tasks have by default."""

    def __init__(
        self,
        hub: Hub,
        on: str | Iterable[str] | None,
        settings: Mapping[str, Any],
        task_defaults: Callable[[], Document],
    ) -> None:
        self._hub = hub
        self._on = read_sites(on)
        self._awaited: list[Ticket] = []  # the futures that the settings name
        self._settings = read_settings(settings, self._parents_in)
        self._task_defaults = task_defaults
        self._changed = threading.Condition()
        self._open: set[Ticket] = set()
        self._shut = False
        # By kind, for functions that hold a random generator: the digest of the last one sent, or
        # None once the user has been told that its copies draw alike.
        self._generator_digests: dict[str, str | None] = {}
        renew_after_fork(self, Executor._after_fork)

    @overload
    def submit(
        self, fn: Callable[_P, Coroutine[Any, Any, _T]], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> Future[_T]: ...

    @overload
    def submit(
        self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> Future[_T]: ...

    # A ParamSpec cannot say "or a future of it", so these check the first few arguments.
    @overload
    def submit(self, fn: Callable[..., _T], /, **kwargs: Any) -> Future[_T]: ...  # type: ignore[overload-cannot-match]

    @overload
    def submit(
        self, fn: Callable[Concatenate[_A, ...], _T], a: _Given[_A], /, **kwargs: Any
    ) -> Future[_T]: ...

    @overload
    def submit(
        self,
        fn: Callable[Concatenate[_A, _B, ...], _T],
        a: _Given[_A],
        b: _Given[_B],
        /,
        **kwargs: Any,
    ) -> Future[_T]: ...

    @overload
    def submit(
        self,
        fn: Callable[Concatenate[_A, _B, _C, ...], _T],
        a: _Given[_A],
        b: _Given[_B],
        c: _Given[_C],
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Future[_T]: ...

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run `fn(*args, **kwargs)` as a job. A future as an argument stands for its result."""
        self._require_open()
        function = functions.describe(fn)
        arguments = Arguments(self._hub)
        arguments.add_call(*signatures.merged_arguments(fn, args, kwargs))
        ticket = Ticket(self._hub, self._forget, self._notice(function, [arguments]), only=True)
        self._send(ticket, function, {self._sites(): [arguments]})
        return ticket.future

    def map(
        self,
        fn: Callable[..., _T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[_T]:
        """Like the built-in `map`, as one job with a task for every `chunksize` calls."""
        self._require_open()
        deadline = None if timeout is None else time.monotonic() + timeout
        if not (isinstance(chunksize, int) and chunksize >= 1):
            raise InputError(f"chunksize is {quote(chunksize)}, but must be 1 or more")
        if buffersize is not None:
            raise InputError("a map is one job, so it has no buffersize: map a part at a time")
        function = functions.describe(fn)
        tasks = self._tasks(fn, zip(*iterables, strict=False), chunksize)
        if not tasks:
            return (nothing for nothing in list[_T]())
        notice = self._notice(function, tasks)
        stream = Stream(self._hub, self._forget, notice, [len(task.texts) for task in tasks])
        self._send(stream, function, {self._sites(): tasks})
        return stream.results(deadline)

    def spread(self, fn: Callable[..., _T], items: Mapping[str, Iterable[Any]]) -> Future[list[_T]]:
        """Call `fn` on each item at its cluster, as one job. The result is one list, in order."""
        self._require_open()
        if not isinstance(items, Mapping):
            raise InputError(f"the items are {quote(items)}, but must be {{cluster: items}}")
        function = functions.describe(fn)
        tasks: dict[Sites, list[Arguments]] = {}
        for cluster, there in items.items():
            if isinstance(there, str | bytes) or not isinstance(there, Iterable):
                raise InputError(f"the items of {quote(cluster)} are {quote(there)}: give a list")
            self._hub.require_cluster(str(cluster))
            if found := self._tasks(fn, zip(there), place=f" of {quote(cluster)}"):
                tasks[(cluster,)] = found
        notice = self._notice(function, chain.from_iterable(tasks.values()))
        ticket = Ticket(self._hub, self._forget, notice, only=False)
        if tasks:
            self._send(ticket, function, tasks)
        else:
            ticket.succeed([])
        return ticket.future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls. `cancel_futures` cancels all but the single calls that have begun."""
        with self._changed:
            self._shut = True
            tickets = list(self._open)
        if cancel_futures:
            cancelling = self._hub.cancelling
            cancel = partial(cancelling.now, tickets, spare=[each for each in tickets if each.only])
            if in_event_loop():
                cancelling.background.put(cancel)
            else:
                cancel()
        if wait:
            with self._changed:
                self._changed.wait_for(lambda: not self._open)
            self._hub.callbacks.flush()
            self._hub.pending_warnings.tell(self)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Wait for the jobs or, after Ctrl-C, cancel them, as a local pool's tasks would stop."""
        try:
            self.shutdown(wait=kind is not KeyboardInterrupt)
        finally:
            with self._changed:
                interrupted = list(self._open)
            self._hub.cancelling.now(interrupted)

    def _tasks(
        self, fn: object, calls: Iterable[tuple[Any, ...]], chunksize: int = 1, place: str = ""
    ) -> list[Arguments]:
        tasks = []
        for index, given in enumerate(calls):
            if index % chunksize == 0:
                tasks.append(Arguments(self._hub))
            args, kwargs = signatures.merged_arguments(fn, given, {})
            tasks[-1].add_call(args, kwargs, f" for item {index}{place}")
        return tasks

    def _notice(
        self, function: functions.Function, tasks: Iterable[Arguments]
    ) -> conversions.Notice:
        parents = {parent for task in tasks for parent in task.parents}.union(self._awaited)
        notices = [parent.notice for parent in parents]
        return conversions.Notice(function.name, self, self._hub.pending_warnings, notices)

    def _send(
        self, ticket: Ticket, function: functions.Function, tasks: dict[Sites, list[Arguments]]
    ) -> None:
        settings = self._settings
        parcels = list(settings.parcels)
        alike = {"call": function.call, "executor": BY_NAME} | self._task_settings()
        if function.pickled:
            parcels.append(self._hub.shared(Parcel(function.pickled)))
            alike["executor"] = parcels[-1].digest
        subjobs = [
            _where(sites) | {"tasks": [_task(alike, function, each) for each in there]}
            for sites, there in tasks.items()
        ]
        every = [each for there in tasks.values() for each in there]
        given = [one for each in every for one in each.inputs.values() if isinstance(one, Ticket)]
        if conversion := next(filter(None, (task.conversion for task in every)), None):
            conversions.warn(conversion)
        if function.copies_a_generator:
            self._warn_of_equal_draws(function, parcels[-1].digest, len(every))
        job = {"name": function.name, **settings.job, "subjobs": subjobs}
        if function.delay:
            job["release"] = max(function.delay, job.get("release", 0.0))
        outgoing = Outgoing(
            ticket=ticket,
            job=job,
            parents=settings.parents + given,
            parcels=parcels,
            size=sum(each.size for each in every),
        )
        with self._changed:
            self._require_open()
            self._hub.send(outgoing)
            self._open.add(ticket)

    def _warn_of_equal_draws(self, function: functions.Function, digest: str, tasks: int) -> None:
        """Warn if several tasks, of one job or of equal submissions, copy one generator's state."""
        last = self._generator_digests.get(function.kind, "")
        if tasks > 1 or last == digest:
            self._generator_digests[function.kind] = None
            log.warning(
                "%s uses a random generator that was made outside it, so each task gets a copy and "
                "draws the same numbers: make the generator inside the function",
                function.name,
            )
        elif last is not None:
            self._generator_digests[function.kind] = digest

    def _task_settings(self) -> Document:
        own = self._settings.task
        usual = self._task_defaults()
        if "env" in usual and "env" in own:
            return usual | own | {"env": usual["env"] | own["env"]}
        return usual | own

    def _sites(self) -> Sites:
        for cluster in self._on or ():
            self._hub.require_cluster(cluster)
        return self._on

    def _parents_in(self, value: Any) -> list[int | Ticket]:
        """The jobs that a setting such as `after` names. Futures are also noted in `_awaited`."""
        if isinstance(value, Future):
            self._awaited.append(value._ticket)
            return list(filter(None, [parent_of(value, self._hub)]))
        if isinstance(value, Iterable) and not isinstance(value, str | bytes):
            return [parent for each in value for parent in self._parents_in(each)]
        return list(job_ids(value))

    def _require_open(self) -> None:
        if self._shut:
            raise RuntimeError("cannot schedule new futures after shutdown")

    def _forget(self, ticket: Ticket) -> None:
        with self._changed:
            self._open.discard(ticket)
            if not self._open:
                self._changed.notify_all()

    def _after_fork(self) -> None:
        self._changed = threading.Condition()
        for ticket in list(self._open):
            ticket.after_fork()


def _where(sites: Sites) -> Document:
    if sites is None:
        return {"any_of": "all"}
    return {"any_of": list(sites)} if sites[1:] else {"cluster": sites[0]}


def _task(alike: Document, function: functions.Function, arguments: Arguments) -> Document:
    task = alike | {"args": arguments.texts}
    calls = len(arguments.texts)
    kind = f"{function.kind} x{calls}" if calls > 1 else function.kind
    if kind != function.call:
        task.setdefault("kind", kind)
    if inputs := arguments.inputs:
        task["inputs"] = alike.get("inputs", {}) | inputs
    return task
