"""A worker's claim, and its answer.

A worker has one claim on its way at a time, and repeats it unchanged until it is answered.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sigmaq_workers.protocol.messages import Assignment, EncodedOutcome, Key, Start

MOST_PREFETCHED = 4096


class Hold(NamedTuple):
    """What a running attempt holds, and for how long it is expected to."""

    machines: Sequence[int]
    grade: int
    since: float
    seconds: float
    memory: int = 0
    gpus: int = 0
    user: int = 0  # its submitter's `user_number`


class Ahead(NamedTuple):
    """How much to claim ahead, in seconds of one machine."""

    budget: float
    spent: float  # on the stock that the worker has, which counts only while `mark` is current
    mark: int
    horizon: float  # the longest task to claim ahead
    least: float  # what any task is taken to cost
    speed: float
    paces: Mapping[str, float]  # by subjob: how long its tasks have taken here


class Claim(NamedTuple):
    ticket: int
    ended: Sequence[EncodedOutcome] = ()
    started: Sequence[Start] = ()  # of tasks that were claimed ahead, and are still running
    holds: Sequence[Hold] = ()  # of the same
    returned: Sequence[Key] = ()
    changed: Sequence[int] = ()  # machines that are no longer as Redis has them
    away: Sequence[int] = ()  # those of them that are idle, and want no task
    idle: Sequence[int] = ()  # all that want a task, fastest first
    ahead: Ahead | None = None
    prefetched_count: int = 0  # how many spares it still holds


class Grant(NamedTuple):
    """An attempt that Redis has started on idle machines."""

    machines: list[int]
    grade: int
    seconds: float
    assignment: Assignment


class PrefetchedTask(NamedTuple):
    """A task that is claimed ahead."""

    seconds: float
    assignment: Assignment


class Answer(NamedTuple):
    seq: int
    recorded: int
    now: float  # Redis's clock
    mark: int  # changes with the front of the order, which outdates earlier spares
    retry_in: float | None  # set when work was left to a faster machine that may run late
    held: bool  # an idle machine is being kept for a wide task
    grants: list[Grant]
    prefetched: list[PrefetchedTask]
