"""`sigmaq wait`."""

from sigmaq_cli.options import JsonFlag, SelectorsOrLast, UrlOption, WaitTimeout
from sigmaq_cli.output import note, print_json
from sigmaq_cli.remote.connection import connect


def wait(
    selectors: SelectorsOrLast = None,
    timeout: WaitTimeout = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Wait until jobs have ended; exit 1 if one failed or was cancelled.

    Example: sigmaq wait 3-7 --timeout 10m
    """
    from sigmaq_cli.remote.selectors import select
    from sigmaq_cli.remote.watching import exit_if_failed, print_outcome, watch

    api = connect(url)
    jobs = select(api, selectors)
    if (
        selectors == ["last"]
        and api.get("/v1/jobs", batch=jobs[0]["batch_id"], limit=1)["total"] > 1
    ):
        note(
            f"`last` is job {jobs[0]['id']} alone; `batch:last` is all that were submitted with it"
        )
    jobs = watch(api, [job["id"] for job in jobs], timeout)
    if as_json:
        print_json({"jobs": jobs})
    else:
        print_outcome(jobs)
    exit_if_failed(jobs, api)
