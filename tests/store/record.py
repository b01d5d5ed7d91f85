"""The ledger and the store together, with reports made by hand and time passed in."""

import json

from sqlalchemy import text

from sigmaq.formats import parse_json_workload
from sigmaq.scheduling.policy import Policy
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.settings import Settings
from sigmaq_db import progress, submissions, topology
from sigmaq_db.tokens import Holder
from sigmaq_workers.protocol.messages import PROTOCOL, Ending, Outcome

T0 = 1_800_000_000.25
WORKER = topology.WorkerRecord("w", "eu", "eu-1", "queue", [], T0, PROTOCOL, None, {0: 1.0, 1: 2.0})
TESTER = Holder("tester", "submit")
ORIGIN = submissions.Origin(TESTER)


class Record:
    def __init__(self, database, *jobs):
        self.database = database
        with database.write() as connection:
            topology.add_worker(connection, WORKER, [1.0, 2.0])
        self.submit(*jobs)

    def submit(self, *jobs, **rest):
        workload = parse_json_workload(json.dumps({"jobs": jobs, **rest}).encode())
        accepted = submissions.submit(self.database, workload, ORIGIN, lambda: T0)
        self.reload()
        return [id for id, _ in accepted.jobs]

    def reload(self):
        with self.database.read() as connection:
            self.ledger = load_ledger(connection, Settings("", "", "", Policy("fifo"), 10, 0), T0)

    def end(self, start, at, state="succeeded", **ending):
        outcome = Outcome(start, at, Ending(state, error="why", **ending))
        self.ledger.attempts.end(WORKER, outcome, at)

    def commit(self):
        with self.database.write() as connection:
            return progress.record(connection, self.ledger.take_changes(T0)[0], T0)

    def sql(self, query):
        with self.database.read() as connection:
            return connection.execute(text(query)).all()
