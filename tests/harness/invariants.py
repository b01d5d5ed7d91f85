"""What must hold in the record at every moment, whatever has broken."""

from collections import Counter

_BROKEN = {
    "a task has at most one success": """
        SELECT job_id, subjob, task FROM task_runs WHERE state = 'succeeded'
        GROUP BY job_id, subjob, task HAVING count(*) > 1""",
    "attempts are numbered from 1 with no gap": """
        SELECT job_id, subjob, task FROM task_runs
        GROUP BY job_id, subjob, task HAVING max(attempt) != count(*)""",
    "a job's count of successes is its attempts'": """
        SELECT job_id FROM job_status s WHERE tasks_done !=
        (SELECT count(*) FROM task_runs r WHERE r.job_id = s.job_id AND r.state = 'succeeded')""",
    "a job succeeds when all of its tasks have": """
        SELECT job_id FROM job_status WHERE state != 'cancelled'
        AND (state = 'succeeded') != (tasks_done = tasks_total)""",
    "a job that succeeded ends with its last task": """
        SELECT job_id FROM job_status s WHERE state = 'succeeded' AND finished_at !=
        (SELECT max(finished_at) FROM task_runs r WHERE r.job_id = s.job_id)""",
    "a settled job has no task left": """
        SELECT j.id FROM jobs j JOIN subjobs s ON s.job_id = j.id WHERE j.settled_at IS NOT NULL
        AND s.tasks_queued + s.tasks_running > 0""",
    "a job that succeeded has no pending task": """
        SELECT j.id FROM jobs j JOIN subjobs s ON s.job_id = j.id WHERE j.state = 'succeeded'
        AND EXISTS (SELECT 1 FROM tasks t WHERE t.subjob_id = s.id AND t.state = 'pending')""",
    "the count of running tasks is true": """
        SELECT id FROM subjobs s WHERE tasks_running !=
        (SELECT count(*) FROM attempts a WHERE a.subjob_id = s.id AND a.state = 'running')""",
    "no task starts before its release": """
        SELECT s.id FROM attempts a JOIN subjobs s ON s.id = a.subjob_id
        JOIN jobs j ON j.id = s.job_id JOIN batches b ON b.id = j.batch_id
        WHERE a.started_at < b.submitted_at + s."release" - 1e-5""",
    "a job starts only once its parents have ended, and those that it needs have succeeded": """
        SELECT d.job_id, d.parent_id FROM job_dependencies d JOIN jobs j ON j.id = d.job_id
        JOIN jobs p ON p.id = d.parent_id WHERE j.started_at IS NOT NULL
        AND (p.settled_at IS NULL OR j.started_at < p.finished_at
             OR d.needs_success AND p.state != 'succeeded')""",
    "a job waits for exactly its unsettled parents, and its inputs that are being indexed": """
        SELECT id FROM jobs j WHERE finished_at IS NULL AND waiting_for != (
            SELECT count(*) FROM job_dependencies d JOIN jobs p ON p.id = d.parent_id
            WHERE d.job_id = j.id AND p.settled_at IS NULL
        ) + (SELECT count(*) FROM input_waits w WHERE w.job_id = j.id)""",
    "a token's count of stored bytes is the sum of its batches' and parcels'": """
        SELECT name FROM tokens t WHERE stored_bytes != (
            SELECT coalesce(sum(z.size), 0) FROM batch_sizes z JOIN batches b ON b.id = z.batch_id
            WHERE b.submitted_by = t.name AND b.id >= coalesce(t.first_batch, 0)
        ) + (SELECT coalesce(sum(size), 0) FROM token_parcels WHERE token = t.name)""",
    "no job waits for a parent that cannot succeed": """
        SELECT d.job_id FROM job_dependencies d JOIN jobs j ON j.id = d.job_id
        JOIN jobs p ON p.id = d.parent_id
        WHERE j.finished_at IS NULL AND d.needs_success AND p.state IN ('failed', 'cancelled')""",
    "a task runs only where it may": """
        SELECT s.id FROM attempts a JOIN subjobs s ON s.id = a.subjob_id
        WHERE coalesce(a.cluster, s.cluster) != coalesce(s.cluster, a.cluster)
        OR (s.any_of != 'all' AND replace(s.any_of, '\t' || a.cluster || '\t', '') = s.any_of)""",
}
_RUNS = """
    SELECT coalesce(s.cluster, a.cluster) AS cluster, a.machine, a.other_machines, a.worker,
           a.worker_id, a.started_at, coalesce(a.finished_at, 1e12) AS ended_at,
           s.cpus, s.memory, s.gpus
    FROM attempts a JOIN subjobs s ON s.id = a.subjob_id ORDER BY a.started_at, ended_at"""


def check_invariants(sql):
    for rule, query in _BROKEN.items():
        found = sql(query)
        assert not found, f"it is not true that {rule}: {found[:5]}"
    free_at = {}
    for run in sql(_RUNS):
        machines = {run.machine, *map(int, filter(None, (run.other_machines or "").split(",")))}
        assert len(machines) == run.cpus, f"an attempt holds other machines than it needs: {run}"
        for place in ((run.cluster, machine) for machine in machines):
            assert run.started_at >= free_at.get(place, 0), f"a machine runs two tasks: {run}"
            free_at[place] = run.ended_at


def most_held(sql, resource):
    """By worker's name: the most `cpus`, `memory` or `gpus` that its tasks have held at once."""
    changes = [
        (time, sign * getattr(run, resource), run.worker_id, run.worker)
        for run in sql(_RUNS)
        for time, sign in [(run.started_at, 1), (run.ended_at, -1)]
    ]
    held, most = Counter(), Counter()
    for _, change, life, name in sorted(changes):
        held[life] += change
        most[name] = max(most[name], held[life])
    return most
