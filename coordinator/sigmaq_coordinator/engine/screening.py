"""Keeps any one report from stopping the collector.

Values that SQL plainly cannot store are mended. Any other bad value fails a commit, which ends the
epoch. The next epoch commits that page piece by piece to find the piece at fault. The epoch after
that records a failure in place of the piece. If that fails too, the piece is left out, and the
worker's sync closes the attempt as lost.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar, get_args

from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.state.work import Stage, Subjob
from sigmaq_db.database import DatabaseError
from sigmaq_db.plans import LAST_DATE
from sigmaq_workers.protocol.messages import (
    Ending,
    EndState,
    Outcome,
    Progress,
    Report,
    StaleError,
    Start,
)

log = logging.getLogger(__name__)

Piece = Outcome | Start | Progress
_Printed = TypeVar("_Printed", Ending, Progress)

_END_STATES = get_args(EndState)
_EXIT_CODES = range(-(2**63), 2**63)
_CLOCK_SLACK_SECONDS = 1.0  # a time further ahead comes from a clock that has stepped
_ROUNDING_SECONDS = 5e-6
_NO_EPOCH = -1


class Quarantine:
    """The pieces of reports that would not commit. It outlives epochs."""

    def __init__(self) -> None:
        self.searching = False
        self._causes: dict[str, list[str]] = {}

    @contextmanager
    def watching(self, piece: Piece | None = None) -> Iterator[None]:
        """Wrap the commit of a page or of one piece, and remember if that commit fails."""
        try:
            yield
        except (DatabaseError, StaleError):
            raise  # These errors are not caused by a report.
        except Exception as error:
            self.searching = True
            if piece is not None:
                cause = type(getattr(error, "orig", error)).__name__
                self._causes.setdefault(_key(piece), []).append(cause)
                log.error("set aside a report that cannot be recorded: %s", _key(piece))
            raise

    def screened(self, report: Report) -> Report:
        """Return the report with its quarantined pieces replaced by failures or left out."""
        if not self._causes:
            return report
        outcomes = map(self._stand_in, report.ended)
        return report._replace(
            ended=[outcome for outcome in outcomes if outcome],
            started=[each for each in report.started if _key(each) not in self._causes],
            progress=[each for each in report.progress if _key(each) not in self._causes],
        )

    def _stand_in(self, outcome: Outcome) -> Outcome | None:
        match self._causes.get(_key(outcome)):
            case None:
                return outcome
            case [cause]:
                error = f"its outcome could not be recorded ({cause}): see the coordinator's log"
                return outcome._replace(ending=Ending("failed", error=error))
        return None


def pieces(report: Report) -> Iterator[tuple[Piece, Report]]:
    """Yield each piece with a report of its own, which does not mark the whole as collected."""
    bare = report._replace(epoch=_NO_EPOCH, ended=[], started=[], progress=[])
    yield from ((each, bare._replace(ended=[each])) for each in report.ended)
    yield from ((each, bare._replace(started=[each])) for each in report.started)
    yield from ((each, bare._replace(progress=[each])) for each in report.progress)


def is_addressed(report: Report) -> bool:
    """Return whether the report names its cluster, worker and sequence number.

    Our scripts in Redis always write those, so a report without them came from elsewhere.
    """
    names = isinstance(report.cluster, str) and isinstance(report.worker, str)
    return names and isinstance(report.seq, int)


def mended(report: Report, ledger: Ledger, now: float) -> Report:
    """Return the report with plausible times, and with values that both databases can hold."""
    at = report.at if _between(0.0, report.at, now + _CLOCK_SLACK_SECONDS) else now

    def subjob_of(given: Start) -> Subjob | None:
        return ledger.subjobs.get(given.subjob) if isinstance(given.subjob, int) else None

    def is_possible(given: Start) -> bool:
        """Reject a start before the release, unless the subjob has already been handed out.

        In that case Redis's clock has stepped back since.
        """
        subjob = subjob_of(given)
        return (
            not subjob
            or subjob.release_at <= at
            or subjob.tally[Stage.WAITING] < len(subjob.stages)
        )

    started = list(filter(is_possible, report.started))
    ended = [_in_step(each, ledger, at) for each in report.ended if is_possible(each.start)]
    # Just after Redis's clock has stepped back, a report's time can lag behind what it reports.
    past = [each.at for each in ended] + [s.release_at for s in map(subjob_of, started) if s]
    at = max([time for time in past if _between(at, time, now)], default=at)

    def start(given: Start) -> Start:
        subjob = subjob_of(given)
        earliest = subjob.release_at - _ROUNDING_SECONDS if subjob else 0.0
        stands = _between(earliest, given.at, at) and (given.at != report.at or at == report.at)
        return given if stands else given._replace(at=at)

    def outcome(given: Outcome) -> Outcome:
        ended_at = given.at if isinstance(given.at, int | float) else at  # the ledger bounds it
        return Outcome(start(given.start), ended_at, _mended_ending(given.ending))

    return report._replace(
        at=at,
        ended=list(map(outcome, _not_ahead(ended, at))),
        started=list(map(start, started)),
        progress=[_without_nul(each) for each in report.progress],
    )


def _in_step(outcome: Outcome, ledger: Ledger, reported_at: float) -> Outcome:
    """Move an attempt to the start that is on record, if its stamp had to be mended then.

    A worker counts from that stamp on a steady clock, so the duration is true all the same.
    """
    start = outcome.start
    subjob = ledger.subjobs.get(start.subjob) if isinstance(start.subjob, int) else None
    if not (subjob and subjob.running and isinstance(start.task, int)):
        return outcome
    position = subjob.position(start.task)
    attempt = None if position is None else subjob.running.get(position)
    if not attempt or attempt.number != start.attempt or attempt.started_at == start.at:
        return outcome
    if not _has_times(outcome):
        return outcome
    # A later start alone does not show a wrong clock: a task is granted again after a lost reply.
    if start.at < attempt.started_at or outcome.at > reported_at + _CLOCK_SLACK_SECONDS:
        return _moved(outcome, attempt.started_at - start.at)
    return outcome


def _not_ahead(outcomes: list[Outcome], reported_at: float) -> list[Outcome]:
    """Move attempts that seem to start after their own report, so that the last ends with it."""
    limit = reported_at + _CLOCK_SLACK_SECONDS
    ahead = [each for each in outcomes if _between(limit, each.start.at, LAST_DATE)]
    if not (ahead := list(filter(_has_times, ahead))):
        return outcomes
    seconds = reported_at - max(each.at for each in ahead)
    return [_moved(each, seconds) if each in ahead else each for each in outcomes]


def _has_times(outcome: Outcome) -> bool:
    return _between(0.0, outcome.start.at, LAST_DATE) and _between(0.0, outcome.at, LAST_DATE)


def _moved(outcome: Outcome, seconds: float) -> Outcome:
    start = outcome.start._replace(at=round(outcome.start.at + seconds, 6))
    return outcome._replace(start=start, at=round(outcome.at + seconds, 6))


def _mended_ending(ending: Ending) -> Ending:
    if ending.state not in _END_STATES:
        return Ending("failed", error="its worker reported an end of an unknown kind")
    code = ending.exit_code
    if code is not None and not (isinstance(code, int) and code in _EXIT_CODES):
        ending = ending._replace(exit_code=None)
    return _without_nul(ending)


def _without_nul(record: _Printed) -> _Printed:
    for place, value in enumerate(record):
        if value and isinstance(value, str) and "\0" in value:
            clean = {record._fields[place]: value.replace("\0", "\ufffd")}
            record = record._replace(**clean)  # type: ignore[arg-type]
    return record


def _between(least: float, value: object, most: float) -> bool:
    return isinstance(value, int | float) and least <= value <= most


def _key(piece: Piece) -> str:
    """Its time is left out, as mending can change that from one reading to the next."""
    start = piece if isinstance(piece, Start) else piece.start
    return (
        f"{type(piece).__name__.lower()} of attempt {start.attempt!r} at task {start.task!r} "
        f"of subjob {start.subjob!r}, on machine {start.machine!r}"
    )
