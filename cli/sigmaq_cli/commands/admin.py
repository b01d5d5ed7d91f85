"""`clusters`, `drain`, `resume` and `prune`: operating the service."""

from typing import Annotated, Any

import typer

from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_cli.joining import HOW_TO_JOIN
from sigmaq_cli.options import JsonFlag, UrlOption, time_option
from sigmaq_cli.output import note, print_json, print_used_columns, say
from sigmaq_cli.remote.connection import connect

ClusterName = Annotated[str, typer.Argument(metavar="CLUSTER", help="The cluster's name.")]


def clusters(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """List the clusters, with their machines and queued work.

    Example: sigmaq clusters
    """
    answer = connect(url).get("/v1/clusters")
    found = answer["clusters"]
    if as_json:
        print_json(answer)
    elif found:
        headers = ["cluster", "state", ">workers", ">machines", ">busy", ">queued", ">work"]
        print_used_columns([*headers, ">movable", ">gpus"], list(map(_cluster_row, found)))
    if not (found and all(cluster["machines_online"] for cluster in found)):
        note(f"to add machines, {HOW_TO_JOIN}")


def drain(cluster: ClusterName, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Start no more tasks at a cluster. Those that are running finish.

    Example: sigmaq drain eu
    """
    answer = _set_state(url, cluster, "drain")
    if as_json:
        print_json(answer)
    else:
        busy = counted(answer["machines_busy"], "machine")
        say(f"{cluster} starts no more tasks until it is resumed; {busy} still busy")


def resume(cluster: ClusterName, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Start tasks at a drained cluster again.

    Example: sigmaq resume eu
    """
    answer = _set_state(url, cluster, "resume")
    if as_json:
        print_json(answer)
    else:
        queued = answer["tasks_queued"] + answer.get("movable_tasks_queued", 0)
        say(f"{cluster} starts tasks again; {counted(queued, 'task')} queued")


def prune(
    older_than: Annotated[
        float, time_option("--older-than", "How long ago a batch's last job must have ended.")
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count; delete nothing.")] = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Delete old batches, with their jobs, attempts and output.

    Example: sigmaq prune --older-than 30d --dry-run
    """
    body = {"older_than": older_than, "dry_run": dry_run}
    answer = connect(url, slow=True).post("/v1/prune", body, repeatable=dry_run)
    jobs, batches = counted(answer["jobs"], "job"), counted(answer["batches"], "submission")
    if as_json:
        print_json(answer | {"dry_run": dry_run})
    else:
        say(f"{'would delete' if dry_run else 'deleted'} {jobs} of {batches}")


def _set_state(url: str | None, cluster: str, action: str) -> Any:
    from sigmaq.client.api import segment

    return connect(url).post(f"/v1/clusters/{segment(cluster)}/{action}")


def _cluster_row(cluster: dict[str, Any]) -> list[object]:
    online, busy, work = (
        cluster[key] for key in ("machines_online", "machines_busy", "work_queued_seconds")
    )
    if cluster["draining"]:
        state = "draining" if busy else "drained"
        state += f" by {cluster['drained_by']}" if cluster.get("drained_by") else ""
    elif online and all(worker.get("state") == "needs_upgrade" for worker in cluster["workers"]):
        state = "needs upgrade"
    else:
        state = "up" if online else "no workers"
    load = busy, f"{cluster['tasks_queued']:,}", spell_seconds(work) if work else "-"
    movable, gpus = cluster.get("movable_tasks_queued"), cluster.get("gpus_online")
    wider = f"{movable:,}" if movable else None, f"{cluster['gpus_busy']}/{gpus}" if gpus else None
    return [cluster["name"], state, len(cluster["workers"]), online, *load, *wider]
