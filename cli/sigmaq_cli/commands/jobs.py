"""`sigmaq jobs`."""

from typing import Annotated

import typer

from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest
from sigmaq_cli.options import JsonFlag, UrlOption
from sigmaq_cli.output import (
    note,
    print_json,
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
