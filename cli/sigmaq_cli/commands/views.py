"""`jobs`, `status` and `explain`: what is running, when it will finish, and why it waits."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from sigmaq.errors import InputError
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import quote, suggest
from sigmaq_cli.options import JsonFlag, SelectorsOrLast, UrlOption
from sigmaq_cli.output import (
    figure,
    note,
    print_fields,
    print_json,
    print_table,
    print_used_columns,
    say,
)
from sigmaq_cli.remote.connection import connect

States = Annotated[
    list[str] | None,
    typer.Option(
        "--state",
        metavar="STATE",
        help="queued, running, succeeded, failed or cancelled. Repeatable.",
    ),
]
_COUNTS = ("queued", "running", "done", "failed")
_NAMED = 4  # of a job's parents or children


def jobs(
    state: States = None,
    name: Annotated[str | None, typer.Option(help="Only jobs with this in their name.")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="Only jobs there.")] = None,
    batch: Annotated[int | None, typer.Option(min=1, help="Only this submission's jobs.")] = None,
    mine: Annotated[bool, typer.Option("--mine", help="Only this token's jobs.")] = False,
    limit: Annotated[int, typer.Option(min=0, help="How many of the newest; 0 for all.")] = 50,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List jobs, with the newest last.

    Example: sigmaq jobs --state queued,running --cluster eu
    """
    from sigmaq.client.jobs import newest
    from sigmaq_cli.remote.display import print_jobs
    from sigmaq_cli.remote.selectors import STATES

    states = [each.strip().lower() for text in state or () for each in text.split(",")]
    for each in states:
        if each not in STATES:
            raise InputError(f"--state {quote(each)} is not a state: {suggest(each, STATES)}")
    filters = {"state": states, "name": name, "cluster": cluster, "batch": batch, "mine": mine}
    api = connect(url)
    found = list(newest(api, limit or None, **filters))[::-1]
    total = api.get("/v1/jobs", limit=1, **filters)["total"] if 0 < limit == len(found) else 0
    if cluster is not None and not found:
        known = [each["name"] for each in api.get("/v1/clusters")["clusters"]]
        if known and cluster not in known:
            raise InputError(f"there is no cluster {quote(cluster)}: {suggest(cluster, known)}")
    if as_json:
        print_json({"jobs": found, "total": max(total, len(found))})
    elif found:
        print_jobs(found)
    else:
        note("no job matches" if any(filters.values()) else "no jobs yet: see `sigmaq submit -h`")
    if total > len(found):
        note(f"these are the newest {len(found):,} of {total:,}; --limit 0 lists all")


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


def explain(
    selector: Annotated[str, typer.Argument(metavar="JOB", help="An id, or last.")] = "last",
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Say why a job waits: its place in each order, and the cluster that holds it back.

    Example: sigmaq explain 7
    """
    from sigmaq_cli.remote.selectors import select_one

    api = connect(url)
    answer = api.get(f"/v1/jobs/{select_one(api, selector)['id']}/explain")
    if as_json:
        print_json(answer)
    else:
        _print_explanation(answer)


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
    """One for each shape."""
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


def _print_explanation(answer: dict[str, Any]) -> None:
    from sigmaq_cli.remote.display import from_now, prediction

    job, sites = answer["job"], answer["sites"]
    fields = [("job", f"{job['id']} ({job['name']})"), ("state", job["state"])]
    if job["finished_at"]:
        print_fields([*fields, ("outcome", answer["summary"])])
        return
    finish = prediction(answer["predicted_finish_at"])
    fields += [("held back by", answer["summary"]), ("predicted finish", finish)]
    print_fields([*fields, *_standing_among_users(answer.get("user"))])
    say()
    rows = [
        [
            site["cluster"],
            _place(site),
            _ahead(site),
            from_now(site["predicted_finish_at"]),
            site["detail"],
        ]
        for site in sites
    ]
    print_table(["cluster", "place", "behind jobs", "finish", "reason"], rows)
    if any(site["reason"] == "queued" and site["ahead"] for site in sites):
        note(f"a higher weight can move it up: `sigmaq reweight {job['id']} WEIGHT`")


def _standing_among_users(user: dict[str, Any] | None) -> list[tuple[str, str]]:
    if not user:
        return []
    share = f"{figure(user['share'])}, {user['share_fraction']:.0%} of those with work"
    seconds = user["recent_machine_seconds"]
    use = f"{spell_seconds(seconds)} of machine time, {user['use_fraction']:.0%} of all"
    return [("user", user["name"]), ("share", share), ("recent use", use if seconds else "none")]


def _place(site: dict[str, Any]) -> str:
    return f"{site['position']:,} of {site['order_length']:,}" if site["position"] else "-"


def _ahead(site: dict[str, Any]) -> str:
    ids = [str(job["id"]) for job in site["ahead"]]
    return ",".join(ids + ["..."] * (len(ids) + 1 < (site["position"] or 0))) or "-"
