"""One machine of a worker, and the attempt that it runs."""

import logging
from enum import Enum, auto
from typing import NamedTuple

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.protocol.claims import Hold
from sigmaq_workers.protocol.messages import Ending, Start, user_number

log = logging.getLogger(__name__)


class Run(NamedTuple):
    """A running attempt, with the start and the estimate that Redis is told."""

    start: Start
    grade: int
    seconds: float  # as estimated
    attempt: Attempt

    @property
    def hold(self) -> Hold:
        start, action = self.start, self.attempt.assignment.action
        return Hold(
            machines=[start.machine, *start.others],
            grade=self.grade,
            since=start.at,
            seconds=self.seconds,
            memory=action.get("memory", 0),
            gpus=action.get("gpus", 0),
            user=user_number(self.attempt.assignment.submitter),
        )


class Vacancy(Enum):
    """The state of a machine that runs no task."""

    IDLE = auto()
    # The machine wants no task, as it is paused or its worker is not accepting any.
    AWAY = auto()


class Machine:
    """A slot that runs one task at a time. The session's lock guards its fields."""

    def __init__(self, slot: int, speed: float, executor: Executor) -> None:
        self.slot = slot
        self.speed = speed
        self.executor = executor
        # All machines of a wide task share one `Run`.
        self.running: Run | None = None
        # The state that Redis has for this machine, or None if that is unknown.
        self.shown: Run | Vacancy | None = None
        self.paused_until = 0.0
        self.is_quick = True  # its last task was short
        # When the last task ended, on Redis's clock.
        self.ended_at = 0.0
        self.devices: tuple[str, ...] = ()  # the GPUs that it used last

    def execute(self, run: Run) -> Ending:
        try:
            ending = self.executor.run(run.attempt, run.start.machine)
        except Exception as error:
            log.exception("could not run a task", extra=_about(run))
            why = f"the worker could not run the task: {error!r}"
            ending = Ending("failed", error=why, cause="unfit")
        if ending.state != "succeeded":
            log.info("attempt %s: %s", ending.state, ending.error, extra=_about(run))
        elif log.isEnabledFor(logging.DEBUG):
            log.debug("attempt succeeded", extra=_about(run))
        return ending


def _about(run: Run) -> dict[str, int]:
    start = run.start
    return {"job": run.attempt.assignment.job, "task": start.task, "attempt": start.attempt}
