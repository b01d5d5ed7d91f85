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
    # The seconds of work that are prefetched already. They count only while `mark` is current.
    spent: float
    mark: int
    horizon: float  # the longest task to claim ahead
    least: float  # what any task is taken to cost
    speed: float
    paces: Mapping[str, float]  # by subjob: how long its tasks have taken here


class Claim(NamedTuple):
    """What a worker's machines have done since its last claim, and which of them want a task."""

    ticket: int
    ended: Sequence[EncodedOutcome] = ()
    started: Sequence[Start] = ()  # of tasks that were claimed ahead, and are still running
    # What the attempts in `started` hold.
    holds: Sequence[Hold] = ()
    returned: Sequence[Key] = ()
    changed: Sequence[int] = ()  # machines that are no longer as Redis has them
    # The machines in `changed` that are idle and want no task.
    away: Sequence[int] = ()
    idle: Sequence[int] = ()  # all that want a task, fastest first
    ahead: Ahead | None = None
    # How many prefetched tasks the worker still holds.
    prefetched_count: int = 0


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
    # This changes when the front of the order does. Tasks prefetched earlier are then given back.
    mark: int
    retry_in: float | None  # set when work was left to a faster machine that may run late
    held: bool  # an idle machine is being kept for a wide task
    grants: list[Grant]
    prefetched: list[PrefetchedTask]
