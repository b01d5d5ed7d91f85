"""Sends what is too large to go with a heartbeat, in pieces, so that no lease waits behind it."""

import threading

from sigmaq_workers.group.machine_pool import MachinePool
from sigmaq_workers.group.session import PIECE_BYTES, Session, piece_of
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.protocol.messages import LinkError, Progress, StaleError, Start
from sigmaq_workers.protocol.worker_link import Lease

_OUTPUT_SECONDS = 0.5
_SOON_SECONDS = 0.1


class ReportSender:
    """Enters each epoch by reporting what the worker has run, then forwards tasks' output."""

    def __init__(self, session: Session, link: Link, machine_pool: MachinePool) -> None:
        self._session = session
        self._link = link
        self._machine_pool = machine_pool
        self._due = threading.Event()
        self._resent: tuple[Lease | None, set[Start]] = None, set()
        # How many bytes of each attempt's output were sent. The longest waiting comes first.
        self._shown: dict[Start, int] = {}
        self._output_seq = 0

    def offer(self, lease: Lease) -> None:
        """Start to enter the epoch of `lease`, unless that lease has been offered already."""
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
            outcomes, runs = (
                session.unrecorded() + self._machine_pool.ended,
                self._machine_pool.running(),
            )
        running = [run.start for run in runs]
        told_under, told = self._resent
        if told_under != lease:
            told = set()
        untold = [outcome for outcome in outcomes if outcome.start not in told]
        piece = piece_of(untold, lambda outcome: len(outcome.text))
        if sum(len(outcome.text) for outcome in untold) <= PIECE_BYTES:
            seq = self._link.sync(lease, untold, running, [run.hold for run in runs])
            with session.lock:
                if session.offered == lease:
                    session.enter(seq, outcomes)
                    self._machine_pool.forget(outcomes)
            self._output_seq = 0
            # Wake-ups that came before the epoch was entered could not claim, so claim now.
            self._machine_pool.called.set()
            return _OUTPUT_SECONDS
        if told_under == lease:
            self._link.resend(lease, piece)
            told.update(outcome.start for outcome in piece)
        # The starts go first, since other workers wait only for those and not for the outcomes.
        else:
            self._link.announce(lease, [outcome.start for outcome in outcomes] + running)
        self._resent = lease, told
        return 0.0

    def _forward_output(self, lease: Lease, seq: int) -> float:
        """Send one piece of running tasks' output, and return the seconds until the next.

        A piece is sent only once SQL has the previous one, so that output never piles up in Redis.
        """
        attempts = {run.start: run.attempt for run in self._machine_pool.running()}
        shown = {start: self._shown[start] for start in self._shown if start in attempts}
        self._shown = dict.fromkeys(attempts.keys() - shown.keys(), 0) | shown
        sizes = {start: each.stdout.size + each.stderr.size for start, each in attempts.items()}
        grown = [start for start, size in self._shown.items() if sizes[start] != size]
        outputs = (
            Progress(start, attempts[start].stdout.text(), attempts[start].stderr.text())
            for start in grown
        )
        piece = piece_of(outputs, lambda output: len(output.stdout) + len(output.stderr))
        if piece and (sent := self._link.show(lease, seq, piece, after=self._output_seq)):
            self._output_seq = sent
            for output in piece:
                del self._shown[output.start]  # to the back of the line
                self._shown[output.start] = sizes[output.start]
            if len(piece) < len(grown):
                return _SOON_SECONDS
        return _OUTPUT_SECONDS
