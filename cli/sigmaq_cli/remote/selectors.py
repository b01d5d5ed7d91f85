"""Naming jobs on the command line: `3`, `3-7`, `3,5`, `last`, `batch:2`, `failed`."""

import re
from collections.abc import Sequence
from typing import Any

from sigmaq.client.api import Api, Document
from sigmaq.client.jobs import UNFINISHED, fetch, newest
from sigmaq.errors import AccessError, InputError, NotFoundError
from sigmaq.text.wording import quote

STATES = (*UNFINISHED, "succeeded", "failed", "cancelled")

_ID = "0*([1-9][0-9]{0,17})"
_BY_STATE = {"all": STATES, "unfinished": UNFINISHED, **{state: (state,) for state in STATES}}


def select(
    api: Api, selectors: Sequence[str] | None, states: Sequence[str] = STATES, *, own: bool = False
) -> list[Document]:
    """The jobs, oldest first; with no selectors, those of the caller's latest submission.

    A job that is named alone must exist, and is given whatever its state. Wider selectors give
    the jobs in `states`, so that `cancel 3-7` passes over those that have ended. For a `user`
    token, `all` and the states give its own jobs alone and, with `own`, so do ranges and batches.
    """
    words = re.findall(r"[^,\s]+", " ".join(selectors or ["batch:last"]))
    if not words:  # This is probably an unset shell variable, which must not select the default.
        raise InputError("the selector is empty: give a job's id, such as 3, or `last`")
    named, jobs = [], list[Document]()
    for word in words:
        if re.fullmatch(_ID, word):
            named.append(int(word))
        elif word == "last":
            jobs.append(_last(api))
        else:
            jobs += _matching(api, word, states, own)
    by_id = {job["id"]: job for job in jobs + fetch(api, named)}
    return [by_id[id] for id in sorted(by_id)]


def select_one(api: Api, selector: str) -> Document:
    jobs = select(api, [selector])
    if len(jobs) != 1:
        raise InputError(f"{quote(selector)} selects {len(jobs):,} jobs, but one is needed")
    return jobs[0]


def _last(api: Api) -> Document:
    """Return the caller's newest job, so that `cancel last` cannot hit someone else's."""
    for job in newest(api, 1, mine=True):
        return job
    raise NotFoundError(
        "there is no last job, because this token has submitted none: "
        "give an id from `sigmaq jobs`, or see `sigmaq submit --help`"
    )


def _matching(api: Api, word: str, states: Sequence[str], own: bool) -> list[Document]:
    if word in _BY_STATE:
        wanted = [state for state in _BY_STATE[word] if state in states]
        return list(newest(api, state=wanted, permitted=True)) if wanted else []
    filters = _filters(api, word)
    jobs = list(newest(api, state=list(states), permitted=own, **filters))
    if jobs or any(newest(api, 1, permitted=own, **filters)):
        return jobs
    if own and any(newest(api, 1, **filters)):
        raise AccessError(f"no job in {word} is this token's: `sigmaq jobs --mine` lists those")
    raise NotFoundError(f"there is no job in {word}: `sigmaq jobs` lists them")


def _filters(api: Api, word: str) -> dict[str, Any]:
    if word == "batch:last":
        return {"batch": _last(api)["batch_id"]}
    if batch := re.fullmatch(f"batch:{_ID}", word):
        return {"batch": int(batch[1])}
    if ends := re.fullmatch(f"{_ID}-{_ID}", word):
        if int(ends[1]) > int(ends[2]):
            raise InputError(f"the range {word} runs backwards: write {ends[2]}-{ends[1]}")
        return {"ids": f"{ends[1]}-{ends[2]}"}
    raise InputError(
        f"{quote(word)} is not a selector: give ids (3, 3-7, 3,5), last, batch:2, batch:last, all, "
        "unfinished or a state. To find a job by its name, use `sigmaq jobs --name TEXT`"
    )
