"""A record written by hand, with no ledger, for the tests of all that reads it."""

import json

from sqlalchemy import text

from sigmaq.formats import parse_json_workload
from sigmaq_db import plans, progress, submissions, topology
from sigmaq_db.open_work import AttemptRecord
from sigmaq_workers.protocol.messages import PROTOCOL
from tests.store.record import ORIGIN

T0 = 1_800_000_000.0

_PART = """
    SELECT s.id FROM subjobs s JOIN tasks t ON t.subjob_id = s.id
    WHERE s.job_id = :job AND s."position" = :subjob AND t.number = :task"""


def anywhere(*tasks):
    return {"any_of": "all", "tasks": tasks}


def at(sites, *tasks):
    return {"cluster" if isinstance(sites, str) else "any_of": sites, "tasks": tasks}


def task(count=1, duration=1, **settings):
    return {"duration": duration, "count": count, **settings}


class Books:
    def __init__(self, database):
        self.database = database
        self._workers = {}

    def join(self, name, size, **shape):
        """The worker `eu-1` is at `eu`."""
        cluster = name.rpartition("-")[0]
        first = sum(len(w.machines) for w in self._workers.values() if w.cluster == cluster)
        self._workers[name] = worker = topology.WorkerRecord(
            id=name,
            cluster=cluster,
            name=name,
            queue=name,
            allows=[],
            joined_at=T0,
            protocol=PROTOCOL,
            version=None,
            machines=dict.fromkeys(range(first, first + size), 1.0),
            **shape,
        )
        self.write(topology.add_worker, worker, [1.0] * (first + size))

    def submit(self, *subjobs, workload=None, from_job=None, **settings):
        job = {"name": "job", "subjobs": subjobs, **settings}
        parsed = parse_json_workload(json.dumps({"jobs": [job], **(workload or {})}).encode())
        origin = ORIGIN._replace(from_job=from_job)
        ((id, _),) = submissions.submit(self.database, parsed, origin, lambda: T0).jobs
        return id

    def run(self, job, subjob, task, worker, machines=(0,), state="running", result=None, **rest):
        """Record a task's only attempt."""
        ((part,),) = self.sql(_PART, job=job, subjob=subjob, task=task)
        machine, *others = machines
        attempt = AttemptRecord(
            subjob_id=part,
            task=task,
            number=1,
            cluster=self._workers[worker].cluster,
            worker_id=worker,
            worker=worker,
            machine=machine,
            others=tuple(others),
            speed=1.0,
            state=state,
            started_at=T0,
            finished_at=None if state == "running" else T0 + 1,
            **rest,
        )
        changes = progress.Changes(attempts={attempt.key: attempt})
        if state != "running":
            changes.ended_tasks.append(progress.TaskEnd(state, part, task))
            changes.outputs[attempt.key] = progress.Printed(json.dumps(result), "", "")
        count = "tasks_" + {"succeeded": "done"}.get(state, state)
        self.write(progress.record, changes, T0)
        moved = f"tasks_queued = tasks_queued - 1, {count} = {count} + 1"
        self._execute(f"UPDATE subjobs SET {moved} WHERE id = {part}")
        self._execute(f"UPDATE jobs SET state = 'running', started_at = {T0} WHERE id = {job}")

    def close(self, job, state):
        ended = f"state = '{state}', finished_at = {T0 + 1}, settled_at = {T0 + 1}"
        self._execute(f"UPDATE jobs SET {ended} WHERE id = {job}")

    def plan(self):
        """First come, first served, by stated durations."""
        queued = self.sql("""
            SELECT s.id, s.job_id, min(t.duration) FROM subjobs s JOIN tasks t ON t.subjob_id = s.id
            WHERE s.tasks_queued > 0 GROUP BY s.id ORDER BY s.id""")
        subjobs, jobs, shortest = map(list, zip(*queued, strict=True))
        order = {"subjobs": subjobs, "jobs": jobs, "shortest": shortest, "capped": []}
        order["finish"] = [T0 + 100] * len(jobs)
        detail = dict.fromkeys(self.read(topology.cluster_names), order)
        self.write(plans.add_plan, plans.PlanRecord(T0, "fifo", 0, 0.0, 0.0, None, 0.0, detail))

    def read(self, query, *arguments):
        with self.database.read() as connection:
            return query(connection, *arguments)

    def write(self, change, *arguments):
        with self.database.write() as connection:
            return change(connection, *arguments)

    def sql(self, query, **values):
        return self.read(lambda connection: connection.execute(text(query), values).all())

    def _execute(self, statement):
        self.write(lambda connection: connection.execute(text(statement)))
