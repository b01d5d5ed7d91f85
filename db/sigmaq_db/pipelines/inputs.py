"""Giving a job that has become ready the results that its tasks take in.

An action's `inputs` names jobs. Here it gains `given`: for each name, that job's results as the
text of a JSON list if they are short, and else the digest under which a worker fetches that text.

Finding a digest means reading the whole list, and this runs while others wait to write. So a job
whose parents have large results goes on waiting until `indexing` has read them.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, select

from sigmaq import limits
from sigmaq_db import results, stored_bytes
from sigmaq_db.bulk import insert_rows, run_many
from sigmaq_db.models import Action, InputWait, Subjob
from sigmaq_db.parcels import REWRITE_ACTION, Shipment
from sigmaq_db.pipelines.graph import latest_retries
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.results import Budget, Summary

Specs = dict[bytes, bytes]  # This maps an action's old JSON to its new JSON.

_READ_AT_ONCE_BYTES = 4 * 2**20
_COPIED_AT_ONCE_BYTES = 8 * 2**20  # Beyond this, even short lists are given by their digests.
_ACTIONS = (
    select(Subjob.job_id, Action.subjob_id, Action.number, Action.spec)
    .join_from(Subjob, Action)
    .where(Subjob.job_id.in_(IDS), Action.spec.contains('"inputs":'))
)
_WAIT_LONGER = "UPDATE jobs SET waiting_for = waiting_for + ? WHERE id = ?"


class Supplied(NamedTuple):
    """What became of some jobs' inputs. Each member is by job."""

    specs: dict[int, Specs]  # the actions that have changed
    errors: dict[int, str]  # why the job cannot have its inputs
    postponed: set[int]  # These jobs now wait for a result list to be indexed.


def supply(connection: Connection, jobs: Collection[int]) -> Supplied:
    """Write the parents' results into the actions of these jobs, whose parents have all settled."""
    found = [(row, orjson.loads(row.spec)) for row in rows_for(connection, _ACTIONS, jobs)]
    if not (wanting := [(row, action) for row, action in found if "inputs" in action]):
        return Supplied({}, {}, set())
    named = {parent for _, action in wanting for parent in action["inputs"].values()}
    latest = latest_retries(connection, named)
    pruned = results.pruned(connection, set(latest.values()))
    lists = _summaries(connection, set(latest.values()) - pruned.keys())

    errors, waits = dict[int, str](), set[tuple[int, int]]()
    for row, action in wanting:
        action["inputs"] = {name: latest[parent] for name, parent in action["inputs"].items()}
        if why := _refusal(action["inputs"], lists, pruned):
            errors[row.job_id] = why
        waits |= {(row.job_id, each) for each in action["inputs"].values() if each not in lists}
    waits = {(job, parent) for job, parent in waits if job not in errors}
    insert_rows(connection, InputWait, waits)
    postponed = Counter(job for job, _ in waits)
    run_many(connection, _WAIT_LONGER, [(count, job) for job, count in postponed.items()])

    left_out = errors.keys() | postponed.keys()
    ready = [(row, action) for row, action in wanting if row.job_id not in left_out]
    return Supplied(_rewrite(connection, ready, lists), errors, set(postponed))


def _summaries(connection: Connection, parents: set[int]) -> dict[int, Summary]:
    """Those of the parents' lists that are indexed already, or quick to index now."""
    known = results.summaries(connection, parents)
    budget = Budget(_READ_AT_ONCE_BYTES)
    built = (results.build_index(connection, job, budget) for job in sorted(parents - known.keys()))
    indexes = list(filter(None, built))
    results.store_indexes(connection, indexes)
    return known | {index.summary.job_id: index.summary for index in indexes}


def _refusal(
    inputs: dict[str, int], lists: dict[int, Summary], pruned: dict[int, int]
) -> str | None:
    """Return why a task cannot have these inputs, or None if no reason is known yet."""
    for name, parent in inputs.items():
        if parent in pruned:
            why = f"the results of job {pruned[parent]} have been pruned"
            return f"its input {name} cannot be passed on: {why}"
    if any(parent not in lists for parent in inputs.values()):
        return None  # The total is not known yet.
    sizes = {name: lists[parent].size for name, parent in inputs.items()}
    if (total := sum(sizes.values())) <= limits.MAX_INPUT_BYTES:
        return None
    largest = max(sizes, key=sizes.__getitem__)
    return (
        f"a task's inputs have {total:,} bytes in all, over the limit of "
        f"{limits.MAX_INPUT_BYTES:,}. The largest is the input {largest}: keep large data at its "
        "site, and pass its path"
    )


def _rewrite(
    connection: Connection, actions: list[tuple[Any, dict[str, Any]]], lists: dict[int, Summary]
) -> dict[int, Specs]:
    """Replace `inputs` with `given` in the stored actions, and return the changes by job."""
    shipment, copies = Shipment(), Budget(_COPIED_AT_ONCE_BYTES)

    def given(summary: Summary) -> str:
        text = summary.content
        if text and (len(text) <= len(summary.digest) or copies.spend(len(text))):
            return text
        return summary.digest

    specs, growth, rewritten = defaultdict[int, Specs](dict), Counter[int](), []
    for row, action in actions:
        old = row.spec.encode()
        if old not in specs[row.job_id]:
            inputs = action.pop("inputs")
            action["given"] = {name: given(lists[parent]) for name, parent in inputs.items()}
            growth[row.subjob_id] -= shipment.added_bytes
            specs[row.job_id][old] = shipment.spec(row.job_id, action).encode()
            growth[row.subjob_id] += shipment.added_bytes
        new = specs[row.job_id][old]
        growth[row.subjob_id] += len(new) - len(old)
        rewritten.append((new.decode(), row.subjob_id, row.number))
    shipment.store(connection)
    run_many(connection, REWRITE_ACTION, rewritten)
    stored_bytes.add_for_subjobs(connection, growth)
    return specs
