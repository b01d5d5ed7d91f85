"""Sends what is too large to go with a heartbeat, in pieces, so that no lease waits behind it."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from sigmaq_workers.group.machine import Machine
from sigmaq_workers.group.session import Session
from sigmaq_workers.protocol.messages import EncodedOutcome, LinkError, Progress, StaleError, Start
from sigmaq_workers.protocol.worker_link import Grant, Lease, WorkerLink

_T = TypeVar("_T")

PIECE_BYTES = 256 * 1024  # a piece holds at least one outcome, however large
_OUTPUT_SECONDS = 0.5
_SOON_SECONDS = 0.1


class Courier:
    """Enters each epoch by telling what the worker has run, and then forwards running output."""

    def __init__(
        self,
        session: Session,
        link: WorkerLink,
        machines: Sequence[Machine],
        on_entry: Callable[[], None],
    ) -> None:
        self._session = session
        self._link = link
        self._machines = machines
        self._on_entry = on_entry
        self._due = threading.Event()
        self._resent: tuple[Lease | None, set[Start]] = None, set()
        self._shown: dict[Start, int] = {}  # bytes of output, the longest unsent first
        self._output_seq = 0

    def offer(self, lease: Lease) -> None:
        with self._session.lock:
            if self._session.offered != lease:
                self._session.offer(lease)
                self._due.set()

    def serve(self) -> None:
        session, pause = self._session, _OUTPUT_SECONDS
        while not session.abandoned.is_set():
            self._due.wait(pause)
            self._due.clear()
            with session.lock:
                offered, lease, seq = session.offered, session.lease, session.seq
            self._link.timeout = session.timeout
            try:
                if lease:
                    pause = self._forward_output(lease, seq)
                elif offered:
                    pause = self._catch_up(offered)
            except LinkError:  # the heartbeat reports it
                pause = _SOON_SECONDS
            except StaleError:
                session.check_in.set()
                pause = _SOON_SECONDS

    def _catch_up(self, lease: Lease) -> float:
        """Send the next piece of what SQL may lack. The last piece enters the epoch."""
        session = self._session
        with session.lock:
            outcomes, grants = self._held()
        told_under, told = self._resent
        if told_under != lease:
            told = set()
        untold = [outcome for outcome in outcomes if outcome.start not in told]
        piece = _piece(untold, lambda outcome: len(outcome.text))
        if sum(len(outcome.text) for outcome in untold) <= PIECE_BYTES:
            seq = self._link.sync(lease, untold, grants)
            with session.lock:
                if session.offered == lease:
                    session.enter(seq, outcomes)
            self._output_seq = 0
            self._on_entry()
            return _OUTPUT_SECONDS
        if told_under == lease:
            self._link.resend(lease, piece)
            told.update(outcome.start for outcome in piece)
        else:  # this is all that the other workers have to wait for
            starts = [outcome.start for outcome in outcomes] + [grant.start for grant in grants]
            self._link.announce(lease, starts)
        self._resent = lease, told
        return 0.0

    def _held(self) -> tuple[list[EncodedOutcome], list[Grant]]:
        outcomes = self._session.unrecorded()
        outcomes += [machine.unreported for machine in self._machines if machine.unreported]
        grants = [machine.running.grant for machine in self._machines if machine.running]
        # One that was unreported at the last entry is in the outbox too.
        return list(dict.fromkeys(outcomes)), grants

    def _forward_output(self, lease: Lease, seq: int) -> float:
        """One piece at a time, and only once SQL has the last, so that none piles up in Redis."""
        runs = [run for machine in self._machines if (run := machine.running)]
        attempts = {run.grant.start: run.attempt for run in runs}
        shown = {start: self._shown[start] for start in self._shown if start in attempts}
        self._shown = dict.fromkeys(attempts.keys() - shown.keys(), 0) | shown
        sizes = {start: each.stdout.size + each.stderr.size for start, each in attempts.items()}
        grown = [start for start, size in self._shown.items() if sizes[start] != size]
        outputs = (
            Progress(start, attempts[start].stdout.text(), attempts[start].stderr.text())
            for start in grown
        )
        piece = _piece(outputs, lambda output: len(output.stdout) + len(output.stderr))
        if piece and (sent := self._link.show(lease, seq, piece, after=self._output_seq)):
            self._output_seq = sent
            for output in piece:
                del self._shown[output.start]  # to the back of the line
                self._shown[output.start] = sizes[output.start]
            if len(piece) < len(grown):
                return _SOON_SECONDS
        return _OUTPUT_SECONDS


def _piece(items: Iterable[_T], size_of: Callable[[_T], int]) -> list[_T]:
    piece, size = [], 0
    for item in items:
        piece.append(item)
        size += size_of(item)
        if size >= PIECE_BYTES:
            break
    return piece
