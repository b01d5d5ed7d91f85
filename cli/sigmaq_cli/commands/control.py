"""`cancel`, `retry` and `reweight`: changing jobs."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from sigmaq.errors import AccessError, ConflictError, InputError
from sigmaq.limits import MAX_CANCELLED_AT_ONCE, MAX_WEIGHT
from sigmaq.text.wording import counted
from sigmaq_cli import exits
from sigmaq_cli.options import JsonFlag, Selectors, UrlOption
from sigmaq_cli.output import figure, note, print_json, say
from sigmaq_cli.remote.connection import connect

_Job = dict[str, Any]


def cancel(selectors: Selectors, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Drop jobs' waiting tasks, and kill their running ones.

    The jobs that need them to succeed are cancelled too.

    Example: sigmaq cancel 3-7
    """
    from sigmaq.client.jobs import UNFINISHED
    from sigmaq_cli.remote.selectors import select

    api = connect(url)
    # Running jobs go last, or the others would start on the machines that they free.
    jobs = sorted(
        select(api, selectors, UNFINISHED, own=True), key=lambda job: job["state"] == "running"
    )
    cancelled, refused = [], []
    for first in range(0, len(jobs), MAX_CANCELLED_AT_ONCE):
        ids = [job["id"] for job in jobs[first : first + MAX_CANCELLED_AT_ONCE]]
        answer = api.post("/v1/cancellations", {"ids": ids})
        cancelled += answer["jobs"]
        refused += answer["refused"]
    if not as_json:
        for job in cancelled:
            say(f"cancelled job {job['id']} ({job['name']})")
    _conclude(cancelled, refused, "is unfinished", as_json)


def retry(selectors: Selectors, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Submit a new job with a failed or cancelled one's tasks that did not succeed.

    The jobs that were cancelled for want of it come back too. Attached files are used as they
    were submitted.

    Example: sigmaq retry last
    """
    from sigmaq.client import jobs as calls
    from sigmaq_cli.remote.selectors import select

    api = connect(url, slow=True)

    brought_back: dict[int, _Job] = {}  # by the id of the job that each retries
    others: dict[int, int] = {}

    def resubmit(job: _Job) -> Any:
        if job["id"] not in brought_back:
            accepted = calls.retry(api, job["id"], warn=note)
            new = calls.fetch(api, [each["id"] for each in accepted["jobs"]])
            brought_back.update({each["retry_of"]: each for each in new})
            others[job["id"]] = len(new) - 1
        return brought_back[job["id"]]

    def describe(old: _Job, new: _Job) -> str:
        tasks = f"{new['tasks_total']:,} of the {old['tasks_total']:,}"
        more = others.get(old["id"]) and f", and {counted(others[old['id']], 'job')} that needed it"
        return f"submitted job {new['id']}, with {tasks} tasks of job {old['id']}{more or ''}"

    # A job that was cancelled because of an ancestor is retried with that ancestor, so it goes
    # last.
    selected = select(api, selectors, ["failed", "cancelled"], own=True)
    jobs = sorted(selected, key=lambda job: job.get("cancelled_by") is not None)
    _change_each(jobs, resubmit, describe, "failed or was cancelled", as_json)


def reweight(
    selector: Annotated[str, typer.Argument(metavar="JOBS", help="3, 3-7, 3,5, last, and so on.")],
    weight: Annotated[
        float, typer.Argument(metavar="WEIGHT", help="What a second costs; higher goes sooner.")
    ],
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Give unfinished jobs another weight, and replan.

    Example: sigmaq reweight 7 10
    """
    from sigmaq.client.jobs import UNFINISHED
    from sigmaq_cli.remote.selectors import select

    if not 0 <= weight <= MAX_WEIGHT:
        raise InputError(f"the weight is {weight:g}, but must be from 0 to {MAX_WEIGHT:,.0f}")
    api = connect(url)
    _change_each(
        select(api, [selector], UNFINISHED, own=True),
        lambda job: api.post(f"/v1/jobs/{job['id']}/reweight", {"weight": weight}),
        lambda job, _: f"job {job['id']} has weight {figure(weight)}, was {figure(job['weight'])}",
        "is unfinished",
        as_json,
    )


def _change_each(
    jobs: list[_Job],
    change: Callable[[_Job], _Job],
    describe: Callable[[_Job, _Job], str],
    condition: str,
    as_json: bool,
) -> None:
    """Apply `change` to each job and report. A refusal for one job does not stop the others."""
    changed, refused = [], []
    for job in jobs:
        try:
            changed.append(change(job))
        except (ConflictError, AccessError) as error:
            if isinstance(error, AccessError) and not job.get("restricted"):
                raise  # The token itself is refused, so every other job would fail too.
            refused.append({"id": job["id"], "error": str(error)})
        else:
            if not as_json:
                say(describe(job, changed[-1]))
    _conclude(changed, refused, condition, as_json)


def _conclude(changed: list[_Job], refused: list[_Job], condition: str, as_json: bool) -> None:
    """Report the refusals, and exit with `BAD_INPUT` if there were any."""
    for refusal in refused:
        note(f"error: {refusal['error']}")
    if not (changed or refused):
        note(f"nothing to do: no selected job {condition}")
    if as_json:
        print_json({"jobs": changed, "refused": refused})
    if refused:
        raise typer.Exit(exits.BAD_INPUT)
