"""`sigmaq.Client`, through which Python programs submit, follow and manage jobs."""

import logging
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

from sigmaq.client import jobs as calls
from sigmaq.client import waiting
from sigmaq.client.api import Api, Document
from sigmaq.client.discovery import find_coordinator
from sigmaq.client.forks import renew_after_fork
from sigmaq.client.parcels import with_parcels
from sigmaq.client.records import (
    Attempt,
    Batch,
    ClusterStatus,
    Explanation,
    JobFailedError,
    JobRef,
    JobState,
    JobStatus,
    Preview,
    Standing,
    TaskResult,
    job_ids,
    read,
)
from sigmaq.errors import InputError
from sigmaq.model import Job, Workload
from sigmaq.text.wording import quote

if TYPE_CHECKING:
    from sigmaq.client.futures.executor import Executor
    from sigmaq.client.futures.hub import Hub

Work = (
    Job | Workload | Mapping[str, Any] | Iterable[Job | Mapping[str, Any]] | str | os.PathLike[str]
)

log = logging.getLogger("sigmaq.client")


class Client:
    """A connection to a coordinator, which threads and forked processes may share.

    `url` and `token` fall back on SIGMAQ_URL and SIGMAQ_TOKEN, and then on a local `sigmaq up`.
    A request gets `timeout` seconds for its answer, and is repeated through an outage of up to
    `retry_for` seconds.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout: float = 300.0,
        retry_for: float = 10.0,
    ) -> None:
        if not (0 < timeout < 1e9 and retry_for >= 0):
            raise InputError("timeout must be a positive number, and retry_for 0 or more")
        self._api = Api(*find_coordinator(url, token), timeout=timeout, retry_for=retry_for)
        self._hub: Hub | None = None
        self._renew_lock()
        renew_after_fork(self, Client._renew_lock)

    @property
    def url(self) -> str:
        return self._api.url

    def submit(self, work: Work, *, idempotency_key: str | None = None) -> Batch:
        """Submit a job, several, a workload or a file, all or nothing.

        Submitting the same work with the same key gives the first batch again.
        """
        return _batch(calls.submit(self._api, "/v1/batches", _body(work), idempotency_key))

    def executor(self, on: str | Iterable[str] | None = None, **settings: Any) -> "Executor":
        """A `concurrent.futures.Executor` whose calls run as jobs.

        `on` is a cluster, a list of them, or None for any. `settings` are those of a job or a task,
        such as `weight`, `files`, `timeout`, `cpus`, `memory` and `gpus`.
        """
        from sigmaq.client.futures.executor import Executor
        from sigmaq.client.futures.hub import Hub

        with self._lock:
            self._hub = self._hub or Hub(self._api)
        return Executor(self._hub, on, settings, self._task_defaults)

    def preview(self, work: Work) -> Preview:
        """Say when the work would finish and whom it would delay, without submitting it."""
        answer = self._api.post("/v1/previews", _body(work), slow=True)
        seconds = {job["name"]: job["predicted_seconds"] for job in answer["jobs"]}
        delays = {job["id"]: job["seconds"] for job in answer["delays"]}
        return read(Preview, answer, predicted_seconds=seconds, delays=delays)

    def wait(
        self, jobs: JobRef | Iterable[JobRef], *, timeout: float | None = None, check: bool = True
    ) -> list[JobStatus]:
        """Return the jobs once all have ended. It rides out a restart of the coordinator.

        Raises WaitTimeoutError after `timeout` seconds and, with `check`, JobFailedError if a
        job failed or was cancelled.
        """
        told: set[str] = set()

        def warn(progress: waiting.Progress) -> None:
            for obstacle in set(progress.obstacles) - told:
                log.warning("%s", obstacle)
                told.add(obstacle)

        ended = waiting.wait(self._api, job_ids(jobs), timeout, warn)
        if check and (failed := [job for job in ended if job["state"] != "succeeded"]):
            others = f"; {len(failed) - 1:,} more did not succeed" if failed[1:] else ""
            message = calls.describe_failure(failed[0]) + others
            raise JobFailedError(message, [read(JobStatus, job) for job in failed])
        return [read(JobStatus, job) for job in ended]

    def status(self, job: JobRef) -> JobStatus:
        """The job as it stands now."""
        return read(JobStatus, self._api.get(f"/v1/jobs/{_id(job)}"))

    def results(self, job: JobRef) -> list[TaskResult]:
        """What the tasks that have succeeded so far returned.

        They come by cluster and task or, if the job has `any_of`, by subjob and task.
        """
        return [read(TaskResult, row) for row in calls.results(self._api, _id(job))]

    def logs(
        self,
        job: JobRef,
        *,
        cluster: str | None = None,
        subjob: int | None = None,
        task: int | None = None,
    ) -> Iterator[Attempt]:
        """The job's attempts with their output, running ones too, fetched as they are read."""
        rows = calls.attempts(self._api, _id(job), cluster=cluster, subjob=subjob, task=task)
        return (
            read(Attempt, row, machines=tuple(row.get("machines", [row["machine"]])))
            for row in rows
        )

    def cancel(self, job: JobRef) -> JobStatus:
        """Drop the job's waiting tasks and kill its running ones."""
        return read(JobStatus, self._api.post(f"/v1/jobs/{_id(job)}/cancel"))

    def retry(self, job: JobRef, *, idempotency_key: str | None = None) -> Batch:
        """Submit a new job with the tasks of a failed or cancelled one that did not succeed.

        The batch also has the jobs that were cancelled for want of this one.
        """
        return _batch(calls.retry(self._api, _id(job), idempotency_key))

    def reweight(self, job: JobRef, weight: float) -> JobStatus:
        """Give an unfinished job another weight, which may move it in every order."""
        body = {"weight": float(weight)}
        return read(JobStatus, self._api.post(f"/v1/jobs/{_id(job)}/reweight", body))

    def explain(self, job: JobRef) -> Explanation:
        """Where the job stands in each cluster's order, and what holds it back."""
        answer = self._api.get(f"/v1/jobs/{_id(job)}/explain")
        sites = [read(Standing, site) for site in answer["sites"]]
        return read(Explanation, answer, job=read(JobStatus, answer["job"]), sites=sites)

    def jobs(
        self,
        *,
        state: JobState | Iterable[JobState] = (),
        name: str | None = None,
        cluster: str | None = None,
        batch: int | None = None,
        limit: int | None = 100,
    ) -> list[JobStatus]:
        """The newest jobs that match. `name` is any part of a name; `limit=None` gives all."""
        states = [state] if isinstance(state, str) else list(state)
        rows = calls.newest(self._api, limit, state=states, name=name, cluster=cluster, batch=batch)
        return [read(JobStatus, row) for row in rows]

    def clusters(self) -> list[ClusterStatus]:
        """Each cluster's machines and load."""
        return [read(ClusterStatus, row) for row in self._api.get("/v1/clusters")["clusters"]]

    def close(self) -> None:
        """Close the connections. Jobs go on, and futures that still wait for them fail."""
        try:
            if self._hub:
                self._hub.close()
        finally:
            self._api.close()

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def _task_defaults(self) -> Document:
        """The `env` and `cwd` that an executor's tasks have by default."""
        return {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self.url!r})"


def _body(work: Work) -> Document:
    return with_parcels(_workload(work).to_dict())


def _workload(work: Work) -> Workload:
    from sigmaq.formats import load, parse_workload

    if isinstance(work, Workload):
        return work
    if isinstance(work, str | os.PathLike):
        return load(os.fspath(work))
    if isinstance(work, Job) or (isinstance(work, Mapping) and "subjobs" in work):
        return parse_workload({"jobs": [work]})
    if isinstance(work, Mapping):
        return parse_workload(dict(work))
    if isinstance(work, Iterable):
        return parse_workload({"jobs": list(work)})
    raise InputError(f"the work is {quote(work)}, but must be jobs, a workload or a file's path")


def _batch(accepted: Document) -> Batch:
    """Build a Batch from the coordinator's answer, adding the id to any job name that repeats."""
    jobs: dict[str, int] = {}
    for job in accepted["jobs"]:  # a retry may bring back jobs of one name from several batches
        jobs[f"{job['name']} ({job['id']})" if job["name"] in jobs else job["name"]] = job["id"]
    return Batch(id=accepted["id"], jobs=jobs)


def _id(job: JobRef) -> int:
    if len(ids := job_ids(job)) != 1:
        raise InputError(f"one job is meant, but there are {len(ids):,}: give batch.jobs[NAME]")
    return ids[0]
