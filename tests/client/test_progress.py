"""The figures that `wait` polls, on both databases."""

import json
from contextlib import closing

from sigmaq.formats import parse_json_workload
from sigmaq_coordinator.explain.standstills import obstacles
from sigmaq_db import controls, submissions
from sigmaq_db.migrate import open_database
from sigmaq_db.queries import jobs
from tests.harness.deployment import job
from tests.store.record import ORIGIN, TESTER


def test_progress_covers_the_given_jobs_and_no_others(database_url):
    clusters = [{"name": name, "machines": 1} for name in ("eu", "us")]
    work = [job("a", eu=[1, 1]), job("b", us=[1] * 4), job("c", eu=[1]), job("d", eu=[1] * 8)]
    with closing(open_database(database_url)) as database:
        workload = parse_json_workload(json.dumps({"clusters": clusters, "jobs": work}).encode())
        submissions.submit(database, workload, ORIGIN, lambda: 0.0)
        with database.write() as connection:
            controls.cancel(connection, [1], TESTER, 1.0)
            ids = [(1, 1), (3, 99)]
            totals = {"jobs": 3, "jobs_started": 0, "jobs_ended": 1, "tasks": 11, "tasks_ended": 2}
            assert jobs.totals(connection, ids) == totals
            assert jobs.totals(connection, [(9, 9)]) == dict.fromkeys(totals, 0)
            (obstacle,) = obstacles(connection, ids, 0.0)
            assert obstacle.startswith("eu: the cluster has no workers")
            for submitter, count in [(TESTER, 3), (TESTER._replace(name="bob"), 0)]:
                wanted = jobs.JobFilter(ids=ids, submitter=submitter)
                assert jobs.jobs(connection, wanted, 10, 0)[1] == count
