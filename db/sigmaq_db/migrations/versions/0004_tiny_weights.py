"""PostgreSQL refuses a product that underflows, so its view counts a tiny weight as none."""

from alembic import op

revision = "0004"
down_revision = "0003"


def _jobs_that(state: str) -> str:
    return f"count(CASE WHEN j.state = '{state}' THEN 1 END)"


def _weighted(seconds: str) -> str:
    weight = "CASE WHEN j.weight < 1e-200 THEN 0 ELSE j.weight END"
    return f"sum(CASE WHEN j.state = 'succeeded' THEN {weight} * {seconds} END)"


def upgrade() -> None:
    if op.get_bind().dialect.name != "postgresql":
        return
    completion = "(j.finished_at - b.submitted_at)"
    flow = f'({completion} - j."release")'
    cost = f"CASE WHEN j.due > {completion} THEN j.due ELSE {completion} END"
    lateness = f"CASE WHEN j.due < {completion} THEN {completion} - j.due ELSE 0 END"
    # Replacing it keeps the grants on it, and users' views over it.
    op.execute(f"""
        CREATE OR REPLACE VIEW batch_objective AS
        SELECT b.id AS batch_id, count(*) AS jobs,
               {_jobs_that("succeeded")} AS jobs_done,
               {_jobs_that("failed")} AS jobs_failed,
               {_jobs_that("cancelled")} AS jobs_cancelled,
               {_weighted(cost)} AS weighted_completion,
               {_weighted(flow)} AS weighted_flow,
               {_weighted(lateness)} AS weighted_lateness,
               b.predicted, b.lower_bound, b.algorithm,
               to_timestamp(b.submitted_at) AS submitted_at
        FROM batches b
        JOIN jobs j ON j.batch_id = b.id
        GROUP BY b.id
    """)
