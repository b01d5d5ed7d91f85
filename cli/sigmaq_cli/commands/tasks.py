"""`logs` and `results`: what tasks printed and returned."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest
from sigmaq_cli.options import JsonFlag, SelectorsOrLast, UrlOption
from sigmaq_cli.output import note, print_json, say
from sigmaq_cli.remote.connection import connect

if TYPE_CHECKING:
    from sigmaq.client.api import Api


def logs(
    selectors: SelectorsOrLast = None,
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="Only tasks there.")] = None,
    subjob: Annotated[
        int | None, typer.Option(min=0, help="Only the subjob at this position, from 0.")
    ] = None,
    task: Annotated[int | None, typer.Option(min=0, help="Only tasks with this index.")] = None,
    failed: Annotated[bool, typer.Option("--failed", help="Only failed attempts.")] = False,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the jobs end; exit as `wait` does.")
    ] = False,
    raw: Annotated[bool, typer.Option("--raw", help="Put no label before each line.")] = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Print what tasks wrote, each line after its cluster and task index.

    What they wrote to standard error goes to standard error. A running task's output shows within
    two seconds.

    Examples:
      sigmaq logs last --follow
      sigmaq logs 7 --cluster eu --task 0 --raw
    """
    from sigmaq.client.jobs import attempts
    from sigmaq_cli.remote import tailing
    from sigmaq_cli.remote.selectors import select
    from sigmaq_cli.remote.watching import exit_if_failed, watch

    api = connect(url)
    jobs = select(api, selectors, own=True)
    ids = [job["id"] for job in jobs]
    if (cluster, subjob) != (None, None) and len(ids) == 1:
        _require_tasks(api, ids[0], cluster, subjob)
    states = ["failed", "lost"] if failed else None
    filters = {"cluster": cluster, "subjob": subjob, "task": task, "state": states}
    if as_json:
        jobs = watch(api, ids, None) if follow else jobs
        started = [job["id"] for job in jobs if job["started_at"]]
        print_json({"attempts": [each for id in started for each in attempts(api, id, **filters)]})
    else:
        jobs = tailing.print_output(api, jobs, filters, follow, raw)
    if follow:
        exit_if_failed(jobs)


def results(
    selector: Annotated[str, typer.Argument(metavar="JOB", help="An id, or last.")] = "last",
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Print what a job's calls returned, or its commands wrote to $SIGMAQ_RESULT, as JSON.

    Example: sigmaq results 7 --json
    """
    from sigmaq.client import jobs as calls
    from sigmaq_cli.remote.labels import Labels
    from sigmaq_cli.remote.selectors import select_one
    from sigmaq_cli.remote.watching import exit_if_failed

    api = connect(url)
    job = select_one(api, selector)
    rows = calls.results(api, job["id"])
    if as_json:
        print_json({"state": job["state"], "results": list(rows)})
    elif not _print_results(rows, Labels(api, job["id"])) and job["tasks_done"]:
        note(f"no task returned a value; `sigmaq logs {job['id']}` has what they printed")
    if job["state"] in calls.UNFINISHED:
        note(f"job {job['id']} is {job['state']}, so more may come: `sigmaq wait {job['id']}`")
    exit_if_failed([job])


def _print_results(rows: Iterable[dict[str, Any]], label: Callable[[Any], str]) -> bool:
    """Print each result, and return whether any task returned a value."""
    returned = False
    for row in rows:
        say(f"{label(row)}: {json.dumps(row['result'], ensure_ascii=False)}")
        returned |= row["result"] is not None
    return returned


def _require_tasks(api: "Api", job: int, cluster: str | None, position: int | None) -> None:
    subjobs = api.get(f"/v1/jobs/{job}")["subjobs"]
    positions = [subjob.get("subjob") for subjob in subjobs]
    if position not in (None, *positions):
        known = ", ".join(map(str, positions))
        raise InputError(f"job {job} has no subjob {position}: it has {known}")
    if any(subjob.get("any_of") == "all" for subjob in subjobs):
        used = [each["name"] for each in api.get("/v1/clusters")["clusters"]]
    else:
        used = [name for each in subjobs for name in each.get("any_of") or [each["cluster"]]]
    if cluster is not None and used and cluster not in used:
        hint = suggest(cluster, dict.fromkeys(used))
        raise InputError(f"job {job} has no tasks at {quote(cluster)}: {hint}")
