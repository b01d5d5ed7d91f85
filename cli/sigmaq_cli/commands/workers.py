"""`sigmaq workers`."""

from collections import Counter
from typing import Annotated, Any

import typer

from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest
from sigmaq_cli.options import JsonFlag, UrlOption
from sigmaq_cli.output import note, one_line, print_json, print_table, say
from sigmaq_cli.remote.connection import connect

_HEADERS = ["cluster", "worker", "state", "machines", ">busy", "version", ">failures", "allows"]


def workers(
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="Only those there.")] = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List the workers, with their load, their version and their failures in the last hour.

    Example: sigmaq workers --cluster eu
    """
    groups = {c["name"]: c["workers"] for c in connect(url).get("/v1/clusters")["clusters"]}
    if groups and cluster not in (None, *groups):
        raise InputError(f"there is no cluster {quote(cluster)}: {suggest(str(cluster), groups)}")
    found = [
        {"cluster": name} | worker
        for name, group in groups.items()
        if cluster in (None, name)
        for worker in group
    ]
    if as_json:
        print_json({"workers": found})
    elif found:
        print_table(_HEADERS, map(_row, found))
        if remarks := [remark for worker in found for remark in _remarks(worker)]:
            say("\n".join(["", *map(one_line, remarks)]))
    if not found:
        note("no worker is up: run `sigmaq worker --redis URL --cluster NAME --machines N`")


def _row(worker: dict[str, Any]) -> list[object]:
    speeds = sorted(Counter(worker["speeds"]).items(), reverse=True)
    shape = [f"{count}" if speed == 1 else f"{count}@{speed:g}" for speed, count in speeds]
    allows = [flag.removeprefix("--allow-").removeprefix("module ") for flag in worker["allows"]]
    return [
        worker["cluster"],
        worker["name"],
        worker["state"].replace("_", " "),
        "+".join(shape),
        worker["machines_busy"],
        worker["version"] or "-",
        f"{worker['recent_failures']:,}",
        ",".join(allows) or "-",
    ]


def _remarks(worker: dict[str, Any]) -> list[str]:
    from sigmaq_cli.remote.display import clock

    name, remarks = worker["name"], []
    if worker["state"] == "resting":
        remarks.append(f"{name} rests until {clock(worker['resting_until'])}: {worker['trouble']}")
    elif worker["trouble"]:
        remarks.append(f"{name}: {worker['trouble']}")
    if worker["last_failed_at"]:
        when = clock(worker["last_failed_at"])
        remarks.append(f"{name} last failed at {when}: {worker['last_error']}")
    return remarks
