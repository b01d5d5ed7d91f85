"""The state of each worker, and why a worker takes no task."""

import orjson

from sigmaq_db.database import Connection
from sigmaq_db.queries import clusters, workers
from sigmaq_db.reading import Row
from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS
from sigmaq_workers.protocol.needs import Permissions, need_of

RECENT_SECONDS = 3600.0


def clusters_with_workers(connection: Connection, now: float) -> list[Row]:
    found = clusters.clusters(connection)
    activity = workers.activity(connection, since=now - RECENT_SECONDS)
    for cluster in found:
        for worker in cluster["workers"]:
            worker |= activity[worker["id"]]._asdict() | _state(worker, now)
    return found


def _state(worker: Row, now: float) -> Row:
    if worker["protocol"] not in SERVED_PROTOCOLS:
        trouble = "it gets no tasks until it is restarted on the coordinator's release"
        return {"state": "needs_upgrade", "trouble": trouble, "resting_until": None}
    if (worker["resting_until"] or 0.0) > now:
        return {"state": "resting", "trouble": worker["rest_reason"]}
    return {"state": "up", "trouble": None, "resting_until": None}


def why_unfit(connection: Connection, idle: list[Row], subjob: int) -> str | None:
    """Why none of the workers that have room for the subjob's tasks takes them, if none does."""
    errors = workers.unstarted(connection, subjob)
    needs = [need_of(orjson.loads(spec)) for spec in workers.waiting_actions(connection, subjob)]
    reasons = []
    for worker in idle:
        refusals = [Permissions.from_flags(worker["allows"]).refusal(need) for need in needs]
        refusal = refusals[0] if refusals and all(refusals) else None
        own = refusal or worker["trouble"]
        if not (why := errors.get(worker["id"]) or (own and f"{own} (worker {worker['name']})")):
            return None
        reasons.append(why)
    others = f"; `sigmaq workers` has {len(reasons) - 1:,} more" if reasons[1:] else ""
    return f"it waits for a worker that can take it, as no free one can: {reasons[0]}{others}"
