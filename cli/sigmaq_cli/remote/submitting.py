"""Sending work, and saying what became of it or what would."""

from contextlib import suppress

from sigmaq.client import jobs as calls
from sigmaq.client.api import Api, Document
from sigmaq.errors import UnreachableError, WaitTimeoutError
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_cli.output import figure, note, print_json, print_table, say
from sigmaq_cli.remote.display import clock, selector_for
from sigmaq_cli.remote.watching import exit_if_failed, print_outcome, watch

_LISTED_JOBS = 20


def send(
    api: Api, body: Document, key: str | None, wait: bool, timeout: float | None, as_json: bool
) -> None:
    """Submit the body and print the new jobs' ids.

    With `wait`, also wait and report the outcome.
    """
    accepted = calls.submit(api, "/v1/batches", body, key)
    ids = [job["id"] for job in accepted["jobs"]]
    if as_json and not wait:
        print_json(accepted)
    else:
        jobs = f"jobs {selector_for(ids)} as batch {accepted['id']}" if ids[1:] else f"job {ids[0]}"
        (note if as_json else say)(f"submitted {jobs}")
    if not wait:
        warn_of_obstacles(api, ids)
        return
    try:
        ended = watch(api, ids, timeout)
    except (WaitTimeoutError, UnreachableError, KeyboardInterrupt):
        if as_json:  # The caller still needs the ids.
            print_json(accepted | {"done": False})
        raise
    _report(api, api.persistent().get(f"/v1/batches/{accepted['id']}"), ended, as_json)


def warn_of_obstacles(api: Api, ids: list[int]) -> None:
    with suppress(UnreachableError):  # The work is stored, so the command has succeeded.
        for ranges in calls.as_ranges(ids)[:1]:
            progress = api.limited(2.0, 0.0, hold=0.0).get("/v1/progress", ids=ranges)
            for obstacle in progress["obstacles"]:
                note(f"warning: {obstacle}")


def print_preview(preview: Document, as_json: bool) -> None:
    for cluster in preview["clusters_without_workers"]:
        note(f"warning: {cluster} has no workers, so its tasks would wait for `sigmaq worker`")
    for warning in preview.get("warnings", ()):
        note(f"warning: {warning}")
    jobs, delays = preview["jobs"], preview["delays"]
    if any(job["predicted_seconds"] is None for job in jobs):
        note("a finish is unknown at a drained or workerless cluster: see `sigmaq clusters`")
    if as_json:
        print_json(preview)
        return
    print_table(["finish", ">after", "job"], map(_forecast, jobs[:_LISTED_JOBS]))
    if jobs[_LISTED_JOBS:]:
        say(f"and {len(jobs) - _LISTED_JOBS:,} more, which --json lists")
    if delays:
        cost = f"{figure(preview['weighted_delay'])} weighted seconds in all"
        say(f"\nit would delay {counted(preview['jobs_delayed'], 'other job')}, by {cost}")
        rows = [(job["id"], spell_seconds(job["seconds"]), job["name"]) for job in delays]
        print_table([">id", ">delay", "name"], rows)
    else:
        say("\nit would delay no other job")
    note("nothing was submitted")


def _forecast(job: Document) -> list[str]:
    seconds = job["predicted_seconds"]
    after = "unknown" if seconds is None else spell_seconds(seconds)
    return [clock(job["predicted_finish_at"]), after, job["name"]]


def _report(api: Api, batch: Document, jobs: list[Document], as_json: bool) -> None:
    if as_json:
        print_json(batch | {"jobs": jobs})
    else:
        print_outcome(jobs)
        if jobs[1:] and batch["jobs_done"] == len(jobs):
            say(f"objective {figure(batch['objective'])}, predicted {figure(batch['predicted'])}")
    exit_if_failed(jobs, api)
    if not as_json:
        note(f"`sigmaq logs {selector_for(job['id'] for job in jobs)}` prints the tasks' output")
