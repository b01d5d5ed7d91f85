"""`sigmaq workers`."""

from collections import Counter
from typing import Annotated, Any

import typer

from sigmaq.errors import InputError
from sigmaq.text.memory import spell_memory
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import quote, suggest
from sigmaq_cli.joining import HOW_TO_JOIN
from sigmaq_cli.options import JsonFlag, UrlOption
from sigmaq_cli.output import note, one_line, print_json, print_used_columns, say
from sigmaq_cli.remote.connection import connect

_HEADERS = [
    *("cluster", "worker", "state", "machines", ">busy", ">memory", ">gpus", ">lifetime"),
    *("version", ">failures", "allows"),
]


def workers(
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="Only those there.")] = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List the workers, with their shape, load, lifetime, version and failures in the last hour.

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
        print_used_columns(_HEADERS, list(map(_row, found)))
        if remarks := [remark for worker in found for remark in _remarks(worker)]:
            say("\n".join(["", *map(one_line, remarks)]))
    if not found:
        note(f"no worker is up: {HOW_TO_JOIN}")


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
        _memory(worker),
        f"{worker['gpus_busy']}/{worker['gpus']}" if worker.get("gpus") else None,
        _lifetime(worker),
        worker["version"] or "-",
        f"{worker['recent_failures']:,}",
        ",".join(allows) or "-",
    ]


def _memory(worker: dict[str, Any]) -> str | None:
    if not worker.get("memory"):
        return None
    busy = spell_memory(worker["memory_busy"]) if worker["memory_busy"] else "0"
    return f"{busy}/{spell_memory(worker['memory'])}"


def _lifetime(worker: dict[str, Any]) -> str | None:
    from sigmaq_cli.remote.display import seconds_until

    ends_at = worker.get("ends_at")
    return spell_seconds(max(0, round(seconds_until(ends_at)))) if ends_at else None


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
