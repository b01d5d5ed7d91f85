"""`sigmaq explain`: why a job waits."""

from typing import Annotated, Any

import typer

from sigmaq.text.seconds import spell_seconds
from sigmaq_cli.options import JsonFlag, UrlOption
from sigmaq_cli.output import (
    figure,
    note,
    print_fields,
    print_json,
    print_table,
    say,
)
from sigmaq_cli.remote.connection import connect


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
