"""The planned tasks that the timeline draws, as the plan's tasks start."""

from sigmaq.planning.deciding import decide
from sigmaq.scheduling.policy import Policy
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.engine.outlook import outlook
from sigmaq_coordinator.settings import Settings
from sigmaq_db.plans import PlanRecord
from sigmaq_db.queries.clusters import planned_spans
from tests.store.books import T0, Books, anywhere, task


def test_a_movable_task_that_starts_leaves_the_plan_of_one_cluster(database):
    books = Books(database)
    books.join("eu-1", 2)
    books.join("us-1", 2)
    id = books.submit(anywhere(task(6, duration=10, cpus=2)))
    policy = Policy("fifo")
    ledger = books.read(load_ledger, Settings("", "", "", policy, 10, 0), T0)
    decision = decide(ledger.backlog.snapshot(T0), policy)

    def drawn(since=T0):
        tasks = outlook(decision, {"eu": 2, "us": 2}, since).tasks
        detail = {cluster: {"tasks": there} for cluster, there in tasks.items()}
        spans = books.read(planned_spans, PlanRecord(T0, "fifo", 1, 0, 0, None, 0, detail))
        assert all(span["movable"] and span["machines"] == [0, 1] for span in spans)
        return [(span["cluster"], span["start"] - T0) for span in spans]

    assert drawn() == [(cluster, start) for cluster in ("eu", "us") for start in (0, 10, 20)]
    books.run(id, 0, 0, "eu-1", (0, 1))
    books.run(id, 0, 1, "us-1", (0, 1))
    assert drawn() == drawn(T0 + 5) == [("eu", 10), ("eu", 20), ("us", 10), ("us", 20)]
    assert drawn(T0 + 15) == [("eu", 20), ("us", 20)]
