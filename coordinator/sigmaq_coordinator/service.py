"""A running coordinator: it plans while it holds the right to, and stands by while it does not."""

import gc
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from sigmaq.errors import SigmaqError
from sigmaq.planning.warming import warm_up_for_anything
from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.engine.backlog_copies import BacklogCopies
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.epoch import Epoch
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.engine.screening import Quarantine
from sigmaq_coordinator.engine.wake_event import WakeEvent
from sigmaq_coordinator.followers import Followers
from sigmaq_coordinator.maintenance import Maintenance
from sigmaq_coordinator.metrics import Metrics
from sigmaq_coordinator.parcel_server import deliver_parcels
from sigmaq_coordinator.settings import Settings
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.watchdog import Watchdog
from sigmaq_db import counters, notices
from sigmaq_db.database import Connection, DatabaseError
from sigmaq_db.leadership import Leadership
from sigmaq_db.migrate import open_database
from sigmaq_db.probing import WriteProbe
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import LinkError, StaleError
from sigmaq_workers.protocol.wakeups import load_celery

log = logging.getLogger(__name__)

_SLOWEST_RENEWAL_SECONDS = 1.0
_RETRY_SECONDS = (0.05, 0.1, 0.25, 0.5, 1.0)
_STEADY_SECONDS = 5.0
_STOP_SECONDS = 5.0
_SLOW_PLAN_LEASES = 3
_SLOW_PLAN = "a plan is taking long, and new jobs wait for it; a quicker --algorithm may help"
_STALLED = "the planning engine is stuck, perhaps on the database; the log shows where"
_COMPILING = "the planner is compiling, which happens once for each installation"


class Coordinator:
    """Owns the stores and threads of one coordinator, and starts a new epoch after any failure."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._link = CoordinatorLink(settings.redis, timeout=max(2.0, settings.lease / 2))
        self.database = open_database(settings.database)
        self.clock = Clock()
        self.metrics = Metrics(self.database, self.clock)
        self.write_probe = WriteProbe(self.database)
        self._trouble: str | None = "the planner is warming up"  # None once it is ready
        self.planning = False
        self.followers = Followers()
        self.backlog_copies = BacklogCopies()
        self.deaf = threading.Event()  # set once the gateway has stopped taking heartbeats
        self._wake_event = WakeEvent()
        self._stopping = threading.Event()
        self._quarantine = Quarantine()
        engine = threading.Thread(target=self._serve, name="engine", daemon=True)
        self.watchdog = Watchdog(engine, settings.lease)
        self._threads = [
            engine,
            threading.Thread(target=self._watch, name="watchdog", daemon=True),
            threading.Thread(target=self._contend, name="leadership", daemon=True),
        ]
        self._leadership = Leadership(self.database, settings.lease)
        self._warm = threading.Event()
        self._renewing = threading.Lock()

    @property
    def trouble(self) -> str | None:
        """Why work cannot move, if it cannot."""
        return _STALLED if self.watchdog.stalled else self._trouble or self.database.trouble

    def start(self) -> None:
        # Loading Celery changes the environment, which is safe only before there are threads.
        load_celery()
        with suppress(LinkError):  # the engine reports it, and keeps trying
            self._link.check_server()
            self.clock.follow(self._link)
        for thread in self._threads:
            thread.start()
        # `stop` does not join the parcel server, since workers ask again for any piece that they
        # miss.
        stores = self.settings.redis, self.database, self._stopping
        threading.Thread(
            target=deliver_parcels, args=stores, name="parcel-server", daemon=True
        ).start()
        Maintenance(self.database, self._stopping, lambda: self.planning, self.announce).start()

    def stop(self) -> None:
        self._stopping.set()
        self._wake_event.wake()
        if self._warm.is_set():
            for thread in self._threads:
                thread.join(_STOP_SECONDS)
        self._leadership.release()
        self.planning = False  # a dry run may still be waiting for the engine
        self.database.close()

    def announce(self) -> None:
        """Wake the engine, because a new notice has been committed to SQL."""
        self._wake_event.wake(news=True)

    @contextmanager
    def amending(self) -> Iterator[Connection]:
        """A transaction that posts a notice, which is announced once it has committed."""
        with self.database.write() as connection:
            yield connection
        self.announce()
        self.followers.check_all()

    def _contend(self) -> None:
        """Keep taking or renewing the leadership lock.

        This runs on its own thread, so that a long pass of the engine cannot make the lock lapse.
        """
        self._warm.wait()
        while not self._stopping.wait(min(self.settings.lease / 4, _SLOWEST_RENEWAL_SECONDS)):
            with suppress(DatabaseError):  # The engine meets the same error, and reports it.
                self._renew()
                with self._renewing:
                    if self._leadership.end_silent_blockers(self.settings.patience):
                        log.warning("ended a transaction that a silent coordinator had left open")

    def _watch(self) -> None:
        self._warm.wait()
        self.watchdog.watch(self._stopping)

    def _renew(self) -> bool:
        """Take or renew the leadership lock, and return whether this coordinator holds it."""
        with self._renewing:
            held = False
            try:
                held = self._leadership.hold()
            finally:
                if held != self.planning:
                    self.planning = held
                    self.metrics.planning.set(held)
                    log.info("planning" if held else "no longer planning")
                    self._wake_event.wake()
            return held

    def _serve(self) -> None:
        warm_up_for_anything(self.settings.policy, self._announce_compiling)
        self._warm.set()
        failures = 0
        while not self._stopping.is_set():
            self.watchdog.feed()
            began = time.monotonic()
            try:
                # Leadership is checked again here. Otherwise a coordinator that wakes from a pause
                # would begin an epoch and depose its successor.
                if self._renew():
                    self._plan()
                else:
                    self._stand_by()
            except Exception as error:
                failures = 0 if time.monotonic() - began > _STEADY_SECONDS else failures + 1
                self._report(error)
                self._stopping.wait(_RETRY_SECONDS[min(failures, len(_RETRY_SECONDS) - 1)])

    def _plan(self) -> None:
        """Begin a new epoch from SQL, and run the engine until that epoch ends."""
        self.clock.keep(self._link)
        self._link.check_server()
        with self.database.write() as connection:
            epoch = counters.begin_epoch(connection, self.clock.now())
        gc.collect()  # the last epoch's ledger is full of cycles, and full collections are rare
        with self.database.read() as connection:
            covered = notices.pending(connection)
            ledger = load_ledger(connection, self.settings, self.clock.now())
        if not _awaits_a_time(ledger):
            self._realign_clock(covered)
        self.metrics.epochs.inc()
        context = Context(
            settings=self.settings,
            database=self.database,
            link=self._link,
            clock=self.clock,
            metrics=self.metrics,
            followers=self.followers,
            backlog_copies=self.backlog_copies,
            deaf=self.deaf,
            ledger=ledger,
            epoch=epoch,
        )
        going = partial(self._going, ledger)
        Epoch(context, covered, self._wake_event, self._quarantine).run(going, self._ready)

    def _realign_clock(self, covered: list[notices.Notice]) -> None:
        """Correct the clock, unless new work has arrived, whose releases use the old time."""
        with self.database.write() as connection:  # on SQLite, none can arrive during a write
            if notices.pending(connection) == covered:
                self.clock.realign(self._link)

    def _going(self, ledger: Ledger, planner_busy_for: float) -> bool:
        """Feed the watchdog, report a slow plan, and return whether the epoch should go on."""
        self.watchdog.feed()
        slow = planner_busy_for > _SLOW_PLAN_LEASES * self.settings.lease
        if slow and not self._trouble:
            log.warning(_SLOW_PLAN)
        self._trouble = _SLOW_PLAN if slow else None
        if self.clock.is_behind and not _awaits_a_time(ledger):
            return False  # the next epoch begins by putting the clock right
        return self.planning and not self._stopping.is_set()

    def _stand_by(self) -> None:
        self.clock.follow(self._link)
        self._ready()
        if self._wake_event.wait(_SLOWEST_RENEWAL_SECONDS):
            self._link.nudge()

    def _ready(self) -> None:
        if self._trouble:
            log.info(
                "ready" if self.planning else "ready, standing by for the planning coordinator"
            )
        self._trouble = None

    def _announce_compiling(self, *_: object) -> None:
        if self._trouble != _COMPILING:
            self._trouble = _COMPILING
            log.info(_COMPILING)

    def _report(self, error: Exception) -> None:
        expected = isinstance(error, LinkError | StaleError | SigmaqError)
        trouble = str(error) if expected else "the planner failed; see the coordinator's log"
        if trouble != self._trouble:
            log.warning("%s; rebuilding from SQL", trouble, exc_info=not expected)
        self._trouble = trouble


def _awaits_a_time(ledger: Ledger) -> bool:
    """Whether moving the clock could falsify a release, a duration or a worker's lifetime."""
    return bool(ledger.jobs) or any(each.has_lifetimes for each in ledger.clusters.values())
