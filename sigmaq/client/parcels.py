"""Putting jobs' `files` into a request."""

import base64
import re

from sigmaq.client.api import Document
from sigmaq.errors import InputError
from sigmaq.parcels import DIGEST_PATTERN, digest_of
from sigmaq.text.wording import quote


def with_parcels(workload: Document) -> Document:
    """A copy with each job's files read and packed. Jobs with the same files share a parcel."""
    if not any(job.get("files") for job in workload["jobs"]):
        return workload
    parcels, digests, jobs = dict(workload.get("parcels", {})), {}, []
    for job in workload["jobs"]:
        paths = tuple(job.get("files", ()))
        if paths and (paths[1:] or not re.fullmatch(DIGEST_PATTERN, paths[0])):
            if paths not in digests:
                content = _packed(job["name"], paths)
                digests[paths] = digest_of(content)
                parcels[digests[paths]] = base64.b64encode(content).decode()
            job = job | {"files": [digests[paths]]}
        jobs.append(job)
    return workload | {"jobs": jobs, "parcels": parcels}


def _packed(job: str, paths: tuple[str, ...]) -> bytes:
    from sigmaq.parcels.packing import pack

    try:
        return pack(paths)
    except InputError as error:
        raise type(error)(f"job {quote(job)}: {error}") from None
