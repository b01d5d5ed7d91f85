"""The four public views. Later migrations may add columns to them, and never take one away."""

from alembic import op

revision = "0002"
down_revision = "0001"


def _utc(seconds: str) -> str:
    if op.get_bind().dialect.name == "postgresql":
        return f"to_timestamp({seconds})"
    micros = f"CAST(round({seconds} * 1000000) AS INTEGER)"
    return f"datetime({micros} / 1000000, 'unixepoch') || printf('.%06d', {micros} % 1000000)"


def _if_succeeded(value: str) -> str:
    return f"CASE WHEN j.state = 'succeeded' THEN {value} END"


def _jobs_that(state: str) -> str:
    return f"count(CASE WHEN j.state = '{state}' THEN 1 END)"


def _sum_over_queue(value: str, kind: str) -> str:
    return f"""(SELECT CAST(coalesce(sum({value}), 0) AS {kind}) FROM subjobs s
                WHERE s.cluster = c.name AND s.tasks_queued + s.tasks_running > 0)"""


def upgrade() -> None:
    completion = "(j.finished_at - b.submitted_at)"
    flow = f'({completion} - j."release")'
    cost = f"CASE WHEN j.due > {completion} THEN j.due ELSE {completion} END"
    lateness = f"CASE WHEN j.due < {completion} THEN {completion} - j.due ELSE 0 END"
    online = "(SELECT count(*) FROM machines m WHERE m.cluster = c.name)"

    op.execute(f"""
        CREATE VIEW job_status AS
        SELECT j.id AS job_id, j.batch_id, j.name, j.weight, j.state,
               j.tasks_total, j.tasks_done, j.tasks_failed,
               {_utc("b.submitted_at")} AS submitted_at,
               {_utc("j.started_at")} AS started_at,
               {_utc("j.finished_at")} AS finished_at,
               {_utc("f.finish_at")} AS predicted_finish_at,
               {_if_succeeded(completion)} AS completion_seconds,
               {_if_succeeded(flow)} AS flow_seconds,
               j."release" AS release_seconds, j.due AS due_seconds,
               b.submitted_by, j.retry_of, j.error
        FROM jobs j
        JOIN batches b ON b.id = j.batch_id
        LEFT JOIN forecasts f ON f.job_id = j.id AND j.finished_at IS NULL
    """)
    op.execute(f"""
        CREATE VIEW task_runs AS
        SELECT j.id AS job_id, j.name AS job, s.cluster, a.task, a.number AS attempt,
               a.machine, a.state,
               {_utc("a.started_at")} AS started_at,
               {_utc("a.finished_at")} AS finished_at,
               a.exit_code, a.finished_at - a.started_at AS run_seconds,
               j.batch_id, a.worker, a.error
        FROM attempts a
        JOIN subjobs s ON s.id = a.subjob_id
        JOIN jobs j ON j.id = s.job_id
    """)
    op.execute(f"""
        CREATE VIEW batch_objective AS
        SELECT b.id AS batch_id, count(*) AS jobs,
               {_jobs_that("succeeded")} AS jobs_done,
               {_jobs_that("failed")} AS jobs_failed,
               {_jobs_that("cancelled")} AS jobs_cancelled,
               sum({_if_succeeded(f"j.weight * {cost}")}) AS weighted_completion,
               sum({_if_succeeded(f"j.weight * {flow}")}) AS weighted_flow,
               sum({_if_succeeded(f"j.weight * {lateness}")}) AS weighted_lateness,
               b.predicted, b.lower_bound, b.algorithm,
               {_utc("b.submitted_at")} AS submitted_at
        FROM batches b
        JOIN jobs j ON j.batch_id = b.id
        GROUP BY b.id
    """)
    op.execute(f"""
        CREATE VIEW cluster_status AS
        SELECT c.name AS cluster,
               coalesce(nullif({online}, 0), c.declared_machines) AS machines,
               {online} AS machines_online,
               {_sum_over_queue("s.tasks_running", "BIGINT")} AS machines_busy,
               {_sum_over_queue("s.tasks_queued", "BIGINT")} AS tasks_queued,
               {_sum_over_queue("s.work_queued", "DOUBLE PRECISION")} AS work_queued_seconds,
               c.draining
        FROM clusters c
    """)
