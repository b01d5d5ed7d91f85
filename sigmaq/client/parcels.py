"""Putting parcels, such as jobs' `files`, into a request."""

import base64
from collections.abc import Iterable

from sigmaq.client.api import Document
from sigmaq.errors import InputError
from sigmaq.parcels import digest_of, is_packed
from sigmaq.text.wording import quote


class Parcel:
    """Bytes that are sent beside jobs, which refer to them by their digest."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.digest = digest_of(content)


def packed(paths: Iterable[str]) -> Parcel:
    from sigmaq.parcels.packing import pack

    return Parcel(pack(paths))


def encoded(parcels: Iterable[Parcel]) -> dict[str, str]:
    """Return a request's `parcels` field: each parcel's content in base64, by digest."""
    return {parcel.digest: base64.b64encode(parcel.content).decode() for parcel in parcels}


def with_parcels(workload: Document) -> Document:
    """A copy with each job's files read and packed. Jobs with the same files share a parcel."""
    if not any(job.get("files") for job in workload["jobs"]):
        return workload
    parcels: dict[tuple[str, ...], Parcel] = {}
    jobs = []
    for job in workload["jobs"]:
        paths = tuple(job.get("files", ()))
        if paths and not is_packed(paths):
            if paths not in parcels:
                parcels[paths] = _packed_for(job["name"], paths)
            job = job | {"files": [parcels[paths].digest]}
        jobs.append(job)
    return workload | {
        "jobs": jobs,
        "parcels": workload.get("parcels", {}) | encoded(parcels.values()),
    }


def _packed_for(job: str, paths: tuple[str, ...]) -> Parcel:
    try:
        return packed(paths)
    except InputError as error:
        raise type(error)(f"job {quote(job)}: {error}") from None
