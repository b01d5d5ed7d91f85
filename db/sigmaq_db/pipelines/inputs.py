"""Giving a job that has become ready the results that its tasks take in.

An action's `inputs` names jobs. Here it gains `given`: for each name, that job's results as the
text of a JSON list or, if they are large, the digest of a parcel with that text.
"""

from collections import defaultdict
from collections.abc import Collection

import orjson
from sqlalchemy import Connection, select

from sigmaq_db.bulk import run_many
from sigmaq_db.models import Action, Subjob
from sigmaq_db.parcels import Shipment
from sigmaq_db.pipelines.graph import latest_retries
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.results import UnavailableError, results_of

Specs = dict[bytes, bytes]  # actions' new texts by their old

_LARGEST_INLINE_BYTES = 2048
_ACTIONS = (
    select(Subjob.job_id, Action.subjob_id, Action.number, Action.spec)
    .join_from(Subjob, Action)
    .where(Subjob.job_id.in_(IDS), Action.spec.contains('"inputs":'))
)
_REWRITE = "UPDATE actions SET spec = ? WHERE subjob_id = ? AND number = ?"


def supply(
    connection: Connection, jobs: Collection[int]
) -> tuple[dict[int, Specs], dict[int, str]]:
    """By job: its actions that have changed, and why it cannot have its inputs, if it cannot."""
    found = [(row, orjson.loads(row.spec)) for row in rows_for(connection, _ACTIONS, jobs)]
    wanting = [(row, action) for row, action in found if "inputs" in action]
    parents = {parent for _, action in wanting for parent in action["inputs"].values()}
    latest = latest_retries(connection, parents)
    results, shipment = results_of(connection, set(latest.values())), Shipment()
    given = {
        parent: text if len(text) <= _LARGEST_INLINE_BYTES else shipment.add(text.encode())
        for parent in parents
        if isinstance(text := results[latest[parent]], str)
    }

    specs, errors, rewritten = defaultdict[int, Specs](dict), {}, []
    for row, action in wanting:
        inputs = action.pop("inputs")
        if lacking := [name for name, parent in inputs.items() if parent not in given]:
            why: str | UnavailableError = results[latest[inputs[lacking[0]]]]
            errors[row.job_id] = f"its input {lacking[0]} cannot be passed on: {why}"
            continue
        action["given"] = {name: given[parent] for name, parent in inputs.items()}
        for value in action["given"].values():
            if not value.startswith("["):
                shipment.need(row.job_id, value)
        spec = shipment.spec(row.job_id, action)
        specs[row.job_id][row.spec.encode()] = spec.encode()
        rewritten.append((spec, row.subjob_id, row.number))
    shipment.store(connection)
    run_many(connection, _REWRITE, rewritten)
    return specs, errors
