"""A workload as a request carries it: with parcels in place of paths."""

import base64
import binascii
import io
from functools import cached_property
from typing import Self

from pydantic import ConfigDict, Field, model_validator

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.model import fields
from sigmaq.model.validation import RuleError
from sigmaq.model.workload import Job, Workload
from sigmaq.parcels import BY_NAME, digest_of, is_packed
from sigmaq.parcels.unpacking import check_archive
from sigmaq.text.wording import quote

# A parcel may exceed the limit on its files by this much, to allow for the zip archive's headers.
_ARCHIVE_OVERHEAD_BYTES = 16 * 2**20


class Submission(Workload):
    """Jobs, the clusters that they run on, and the parcels that they need."""

    model_config = ConfigDict(title="Workload")

    parcels: dict[fields.Digest, str] = Field(
        default_factory=dict,
        description="Base64, by digest. Those that the coordinator has already may be left out.",
        json_schema_extra={"additionalProperties": False},
    )

    @cached_property
    def contents(self) -> dict[str, bytes]:
        """The decoded bytes of each parcel, by digest."""
        return {digest: _decoded(digest, text) for digest, text in self.parcels.items()}

    @model_validator(mode="after")
    def _attaches_sound_parcels(self) -> Self:
        unchecked = dict(self.contents)
        for index, job in enumerate(self.jobs):
            if job.files and not is_packed(job.files):
                raise RuleError(
                    f"has {quote(job.files[-1])}, but a coordinator reads no paths: give the one "
                    "digest of a zip archive in `parcels`, as the client and `sigmaq submit` do",
                    *("jobs", index, "files"),
                )
            if job.files and job.files[0] in unchecked:
                try:
                    check_archive(io.BytesIO(unchecked.pop(job.files[0])))
                except InputError as error:
                    large = isinstance(error, TooLargeError)
                    place = "jobs", index, "files"
                    raise RuleError(f"is refused: {error}", *place, too_large=large) from None
        return self


def parcels_of(job: Job) -> set[str]:
    """The digests that a submitted job names."""
    tasks = (task for subjob in job.subjobs for task in subjob.tasks)
    sent = {task.executor for task in tasks if not isinstance(task, float) and task.executor}
    return {*job.files, *sent} - {BY_NAME}


def _decoded(digest: str, text: str) -> bytes:
    """Decode a parcel from base64, and check its size and its digest."""
    try:
        content = base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        raise RuleError("must be base64", "parcels", digest) from None
    if len(content) > limits.MAX_PARCEL_BYTES + _ARCHIVE_OVERHEAD_BYTES:
        limit = f"is over the limit of {limits.MAX_PARCEL_BYTES // 2**20} MiB"
        raise RuleError(limit, "parcels", digest, too_large=True)
    if digest_of(content) != digest:
        raise RuleError(f"has the digest {digest_of(content)}", "parcels", digest)
    return content
