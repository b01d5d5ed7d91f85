"""`sigmaq status`: how far a job has come."""

from collections.abc import Iterator
from typing import Any

from sigmaq_cli.options import JsonFlag, SelectorsOrLast, UrlOption
from sigmaq_cli.output import (
    figure,
    print_fields,
    print_json,
    print_used_columns,
    say,
)
from sigmaq_cli.remote.connection import connect

_COUNTS = ("queued", "running", "done", "failed")
_NAMED = 4  # At most this many of a job's parents, or children, are named.


def status(
    selectors: SelectorsOrLast = None, url: UrlOption = None, as_json: JsonFlag = False
) -> None:
    """Show a job and its progress at each cluster, or several jobs as a table.

    Example: sigmaq status last
    """
    from sigmaq_cli.remote.display import print_jobs
    from sigmaq_cli.remote.selectors import select

    api = connect(url)
    found = select(api, selectors)
    if as_json:
        print_json({"jobs": found})
    elif len(found) == 1:
        path = f"/v1/jobs/{found[0]['id']}"
        _print_status(api.get(f"{path}/explain"), api.get(path))
    else:
        print_jobs(found)


def _print_status(answer: dict[str, Any], detail: dict[str, Any]) -> None:
    from sigmaq_cli.remote.display import clock, elapsed, prediction, task_counts

    job = answer["job"]
    ended = job["finished_at"]
    fields = {
        "job": f"{job['id']}, in batch {job['batch_id']}",
        "name": job["name"],
        "retry of": job["retry_of"] and f"job {job['retry_of']}",
        "state": job["state"] if ended else f"{job['state']} ({answer['summary']})",
        "error": job["error"],
        "after": _relatives(detail.get("parents"), detail.get("parent_count")),
        "before": _relatives(detail.get("children"), detail.get("child_count")),
        "weight": figure(job["weight"]),
        "tasks done": task_counts(job),
        "submitted": f"{clock(job['submitted_at'])}, by {job['submitted_by']}",
        "started": job["started_at"] and clock(job["started_at"]),
        "finished": ended and f"{clock(ended)}, after {elapsed(job)}",
        "predicted finish": not ended and prediction(answer["predicted_finish_at"]),
        "reweighted": _latest_change(detail, "reweight"),
        "cancelled": _latest_change(detail, "cancel"),
    }
    print_fields((label, value) for label, value in fields.items() if value)
    say()
    subjobs = detail["subjobs"]
    numbered = len(subjobs) > 1 and any(subjob.get("any_of") for subjob in subjobs)
    headers = ["cluster", *(f">{name}" for name in _COUNTS)]
    headers += [">subjob", "each holds", "running or done at"]
    rows = [row for subjob in subjobs for row in _subjob_rows(subjob, numbered)]
    print_used_columns(headers, rows)


def _subjob_rows(subjob: dict[str, Any], numbered: bool) -> Iterator[list[object]]:
    """Yield a table row for each shape of the subjob's tasks."""
    from sigmaq.model.shapes import PLAIN, Shape

    for part in subjob.get("shapes", [subjob]):
        shape = Shape(**{name: part[name] for name in Shape._fields if name in part})
        placed = part["ran_at"] if subjob.get("any_of") else {}
        yield [
            subjob["cluster"],
            *(part[f"tasks_{name}"] for name in _COUNTS),
            subjob["subjob"] if numbered else None,
            None if shape == PLAIN else shape,
            ", ".join(f"{name} {tasks:,}" for name, tasks in placed.items()) or None,
        ]


def _latest_change(detail: dict[str, Any], action: str) -> str | None:
    from sigmaq_cli.remote.display import clock

    for change in reversed(detail.get("changes", [])):
        if change["action"] == action:
            was = "" if change["old_weight"] is None else f", from {figure(change['old_weight'])}"
            return f"{clock(change['changed_at'])}, by {change['changed_by']}{was}"
    return None


def _relatives(jobs: list[dict[str, Any]] | None, count: Any) -> str:
    named = [f"{job['id']} ({job['name']}, {job['state']})" for job in (jobs or [])[:_NAMED]]
    others = f" and {count - _NAMED:,} more" if named and count > _NAMED else ""
    return ", ".join(named) + others
