"""Bounds the memory that submissions and dry runs take, by having the costly ones take turns.

A request waits in a queue for requests of about its own cost, so none waits behind a far larger
one. Each queue runs one or two at a time, which also leaves threads and the interpreter's lock
for other work. The cost counts tasks after `count`, since 100 bytes can describe millions.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from sigmaq.formats import parse_json_workload
from sigmaq.model.submission import Submission
from sigmaq_db.queries.waiting import BacklogSize

_MIB = 2**20

# Roughly the bytes of memory that each of these takes while a request is served.
_PER_BODY_BYTE = 8
_PER_SUBJOB = 1000
_PER_TASK = 64
_PER_MACHINE = 200
_PER_DRY_RUN = 2 * _MIB

_BODY_IN_MEMORY = _MIB  # a longer body waits for its turn in a temporary file


class _Queue(NamedTuple):
    most_bytes: float
    limiter: CapacityLimiter | None  # None where requests need not take turns


class WorkloadQueues:
    def __init__(self) -> None:
        # Beside a long backlog every dry run is costly, so submissions have queues of their own.
        # The largest requests share one, because memory holds only one of them at a time.
        largest = _Queue(math.inf, CapacityLimiter(1))
        self._for_submissions = [*_bounded_queues(), largest]
        self._for_dry_runs = [*_bounded_queues(), largest]

    async def serve(
        self,
        request: Request,
        handle: Callable[[Submission, bytes], Response],
        dry_run: Callable[[Submission], BacklogSize] | None = None,
    ) -> Response:
        """Read the request's workload, and `handle` it on a thread once it has its turn.

        A dry run also copies the backlog. `dry_run` gives the backlog's size, or refuses the
        workload, which then does not wait for large ones.
        """

        def try_in(queue: _Queue) -> Response | int:
            """The answer, or else the true cost of a workload that is too large for the queue."""
            spool.seek(0)
            body = spool.read()
            workload = parse_json_workload(body)
            cost = least_cost + _expanded_size(workload)
            if dry_run:
                cost += _memory_for(*dry_run(workload))
            # A workload that moves on is read again later, so that it holds no memory as it waits.
            return handle(workload, body) if cost <= queue.most_bytes else cost

        queues = self._for_dry_runs if dry_run else self._for_submissions
        with SpooledTemporaryFile(_BODY_IN_MEMORY) as spool:
            least_cost = await _receive(request, spool) * _PER_BODY_BYTE
            least_cost += _PER_DRY_RUN if dry_run else 0
            outcome: Response | int = least_cost
            while isinstance(outcome, int):
                queue = next(each for each in queues if outcome <= each.most_bytes)
                async with queue.limiter or nullcontext():
                    if dry_run and await request.is_disconnected():
                        raise ClientDisconnect  # nobody would read the answer
                    outcome = await to_thread.run_sync(try_in, queue)
            return outcome


def _bounded_queues() -> list[_Queue]:
    return [
        _Queue(_MIB, None),
        _Queue(8 * _MIB, CapacityLimiter(2)),
        _Queue(64 * _MIB, CapacityLimiter(1)),
    ]


async def _receive(request: Request, spool: IO[bytes]) -> int:
    """Write the request's body to `spool`, and return its length."""
    async for chunk in request.stream():
        try:
            spool.write(chunk)
            spool.flush()
        except OSError as error:
            why = f"the coordinator's TMPDIR cannot hold a large request: {error.strerror}"
            raise HTTPException(503, why) from None
    return spool.tell()


def _expanded_size(workload: Submission) -> int:
    """Estimate the bytes of memory that a workload takes once its counts are expanded."""
    subjobs = [subjob for job in workload.jobs for subjob in job.subjobs]
    return _memory_for(
        subjobs=len(subjobs),
        tasks=sum(subjob.task_count for subjob in subjobs),
        machines=sum(cluster.machine_count for cluster in workload.clusters),
    )


def _memory_for(subjobs: int, tasks: int, machines: int = 0) -> int:
    return subjobs * _PER_SUBJOB + tasks * _PER_TASK + machines * _PER_MACHINE
