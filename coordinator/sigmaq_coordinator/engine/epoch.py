"""One epoch of planning, from loading the state in SQL until a failure or a stop."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from sigmaq_coordinator.engine.accountant import Accountant
from sigmaq_coordinator.engine.collector import Collector
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.intake import Intake
from sigmaq_coordinator.engine.leases import PASSES_PER_LEASE, Leases
from sigmaq_coordinator.engine.planner import Planner
from sigmaq_coordinator.engine.publisher import Publisher
from sigmaq_coordinator.engine.recorder import Recorder
from sigmaq_coordinator.engine.screening import Quarantine
from sigmaq_coordinator.engine.wake_event import StreamWatcher, WakeEvent
from sigmaq_db.notices import Notice
from sigmaq_workers.protocol.messages import StaleError
from sigmaq_workers.protocol.wakeups import Waker

_SLOWEST_AUDIT_SECONDS = 1.0


class Epoch:
    def __init__(
        self, context: Context, covered: list[Notice], wake_event: WakeEvent, quarantine: Quarantine
    ) -> None:
        self._context = context
        self._wake_event = wake_event
        self._ledger = context.ledger
        settings = context.settings
        self._resources = ExitStack()
        keep = self._resources.enter_context
        self._waker = keep(closing(Waker(settings.redis)))
        self._intake = keep(closing(Intake(context, covered)))
        self._collector = Collector(context, self._intake, quarantine)
        self._leases = Leases(context)
        self._accountant = Accountant(context)
        self._planner = keep(closing(Planner(context, wake_event.wake)))
        self._publisher = Publisher(context, self._waker)
        recorder = Recorder(context.database, settings.policy.algorithm, context.clock)
        self._recorder = keep(closing(recorder))
        self._watcher = keep(closing(StreamWatcher(settings.redis, wake_event)))
        self._audit_at = 0.0

    def run(self, going: Callable[[float], bool], on_ready: Callable[[], None]) -> None:
        """Make passes while `going` returns true. It is given the seconds spent on the plan."""
        with self._resources:
            self._waker.warm_up()
            self._publisher.publish()
            pause = self.step(news=True)
            on_ready()
            while going(self._planner.busy_for):
                pause = self.step(self._wake_event.wait(pause))
            self._collector.collect(self._collector.read(), tidy=True)
            self._accountant.finish()

    def step(self, news: bool) -> float:
        """One pass of every service. Returns the seconds until the next is needed."""
        context, ledger = self._context, self._ledger
        dry_runs = context.backlog_copies.waiting()
        auditing = time.monotonic() >= self._audit_at
        reported = self._audit() if auditing else {}
        page = self._collector.read()
        self._watcher.pace(sum([len(report.ended) or 1 for report in page.reports]))
        if news or dry_runs or auditing or page.nudged:
            self._intake.read()
        self._intake.read_on()
        self._collector.collect(page, tidy=auditing)
        if not page.more and any(ledger.clusters[c].collected < seq for c, seq in reported.items()):
            raise StaleError("Redis lost reports")
        if auditing or page.summoned:
            self._leases.review(caught_up=not page.more)
        if page.summoned and not auditing:
            self._publisher.audit()
        ledger.advance(context.clock.now())
        self._accountant.step()
        if plan := self._planner.step():
            ledger.backlog.adopt(plan.decision.grades(), plan.decision.statement)
            self._publisher.adopt(plan.decision.clusters)
        self._publisher.publish()
        if plan:
            self._recorder.add(plan)
        intake = self._intake
        if not intake.is_reading:  # a dry run must count every batch that was accepted before it
            context.backlog_copies.answer(dry_runs, ledger)
        if page.more or ledger.can_settle() or intake.amendments_wait or intake.is_reading:
            return 0.0
        return min(
            self._audit_at - time.monotonic(),
            ledger.next_timer() - context.clock.now(),
            self._planner.seconds_to_next_step(),
            self._accountant.seconds_to_next_step(),
        )

    def _audit(self) -> dict[str, int]:
        """Check Redis's state and clock. Return the number of each cluster's latest report."""
        context = self._context
        interval = min(context.settings.lease / PASSES_PER_LEASE, _SLOWEST_AUDIT_SECONDS)
        self._audit_at = time.monotonic() + interval
        # The audit comes first, as it fails if another coordinator has taken over. One that wakes
        # from a pause of its virtual machine would otherwise set its successor's clock back.
        reported = self._publisher.audit()
        context.clock.keep(context.link)
        return reported
