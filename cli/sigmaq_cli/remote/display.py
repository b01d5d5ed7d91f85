"""The API's documents as people read them."""

from collections.abc import Iterable
from datetime import UTC, datetime

from sigmaq.client.api import Document
from sigmaq.client.jobs import as_ranges
from sigmaq.text.seconds import spell_seconds
from sigmaq_cli.output import figure, print_table


def clock(time: str | None) -> str:
    """Local time, with the date unless it is today's."""
    if time is None:
        return "-"
    local = datetime.fromisoformat(time).astimezone()
    return (
        f"{local:%H:%M:%S}" if local.date() == datetime.now().date() else f"{local:%Y-%m-%d %H:%M}"
    )


def seconds_until(time: str) -> float:
    return (datetime.fromisoformat(time) - datetime.now(UTC)).total_seconds()


def from_now(time: str | None) -> str:
    """Describe a predicted time as "in 5m", or as "overdue" if it has passed."""
    if time is None:
        return "-"
    left = seconds_until(time)
    return f"in {spell_seconds(left)}" if left > 0 else "overdue"


def prediction(time: str | None) -> str:
    return f"{clock(time)} ({from_now(time)})" if time else "unknown"


def elapsed(job: Document) -> str:
    """From submission to the job's end, or to now."""
    end = datetime.fromisoformat(job["finished_at"]) if job["finished_at"] else datetime.now(UTC)
    return spell_seconds((end - datetime.fromisoformat(job["submitted_at"])).total_seconds())


def task_counts(job: Document) -> str:
    failed = f", {job['tasks_failed']:,} failed" if job["tasks_failed"] else ""
    return f"{job['tasks_done']:,}/{job['tasks_total']:,}{failed}"


def selector_for(ids: Iterable[int]) -> str:
    return ",".join(as_ranges(ids))


def print_jobs(jobs: Iterable[Document]) -> None:
    """Print a table of jobs. The name comes last, because it may be long and hold spaces."""
    headers = [">id", "state", ">weight", "tasks", "submitted", ">elapsed", "finish", "name"]
    print_table(headers, map(_row, jobs))


def _row(job: Document) -> list[object]:
    finish = (
        clock(job["finished_at"]) if job["finished_at"] else from_now(job["predicted_finish_at"])
    )
    times = clock(job["submitted_at"]), elapsed(job), finish
    return [job["id"], job["state"], figure(job["weight"]), task_counts(job), *times, job["name"]]
