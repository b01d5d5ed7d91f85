"""What a worker's coming and going costs the ledger."""

from sigmaq.scheduling.policy import Policy
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.settings import Settings
from sigmaq_coordinator.state.work import Stage, Subjob
from tests.store.books import T0, Books, anywhere, task


def test_losing_a_worker_looks_only_at_subjobs_that_workers_hold(database, monkeypatch):
    books = Books(database)
    books.join("eu-1", 2)
    ids = [books.submit(anywhere(task(1, duration=10))) for _ in range(4)]
    books.run(ids[0], 0, 0, "eu-1", (0,))
    ledger = books.read(load_ledger, Settings("", "", "", Policy("fifo"), 10, 0), T0)
    (worker,) = ledger.clusters["eu"].workers.values()
    running, claimed, *untouched = (ledger.jobs[id].subjobs[0] for id in ids)
    ledger.handover.expect(worker, [(claimed.record.id, 0, 1)])
    looked_at, slot = set(), Subjob.running

    def watched(subjob):
        looked_at.add(subjob)
        return slot.__get__(subjob)

    monkeypatch.setattr(Subjob, "running", property(watched))
    ledger.remove_worker(worker, T0 + 1)
    assert list(running.stages) == list(claimed.stages) == [Stage.HELD]
    assert looked_at.isdisjoint(untouched)
