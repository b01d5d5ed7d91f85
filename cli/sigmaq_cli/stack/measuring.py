"""Running a workload on a stack, and reading back what happened in the workload's own seconds."""

import time
from dataclasses import dataclass
from datetime import datetime
from graphlib import TopologicalSorter
from itertools import groupby
from typing import Any

from sigmaq.client.parcels import with_parcels
from sigmaq.model import Job, Workload
from sigmaq.scheduling.schedule import Placement, Schedule
from sigmaq.simulation.flow import costs
from sigmaq_cli.progress import Show
from sigmaq_cli.stack.embedded import Stack

_POLL_SECONDS = 0.25
_PREDICTION_POLLS = 8
_BATCHES_WATCHED = 5  # Polling every batch of a replay would slow the run that is being measured.


@dataclass(frozen=True)
class Measured:
    schedule: Schedule
    predicted: float | None
    failures: dict[str, str]  # by job


def measure(
    stack: Stack, workload: Workload, algorithm: str, scale: float, replay: bool, show: Show
) -> Measured:
    """Run the workload to its end. `scale` is the number of real seconds in a workload second."""
    submissions = _submissions(workload, scale, replay)
    run = _Run(stack, workload, show)
    began = time.monotonic() - submissions[0][0] * scale
    for release, body in submissions:
        while (early := began + release * scale - time.monotonic()) > 0:
            stack.sleep(min(early, _POLL_SECONDS))
            if early > 2 * _POLL_SECONDS:
                run.poll()
        run.submit(release, body)
    stack.sleep(_POLL_SECONDS)  # Polling at once would delay the first tasks.
    while not run.poll():
        stack.sleep(_POLL_SECONDS)
    return run.result(algorithm, scale, replay)


def _submissions(workload: Workload, scale: float, replay: bool) -> list[tuple[float, Any]]:
    """Return (time, request body) pairs. Files are packed now, so no submission is delayed."""
    times = _submission_times(workload) if replay else {job.name: 0.0 for job in workload.jobs}
    jobs = sorted(workload.jobs, key=lambda job: times[job.name])
    return [
        (at, with_parcels({"jobs": [_scaled(job, scale, at) for job in batch]}))
        for at, batch in groupby(jobs, lambda job: times[job.name])
    ]


def _submission_times(workload: Workload) -> dict[Any, float]:
    """Return when to submit each job: at its release, but not before its parents."""
    times: dict[Any, float] = {job.name: job.release for job in workload.jobs}
    parents: dict[Any, Any] = {job.name: job.parents() for job in workload.jobs}
    for job in TopologicalSorter(parents).static_order():
        times[job] = max([times.get(job, 0.0), *(times[each] for each in parents.get(job, ()))])
    return times


def _use_ids(job: dict[str, Any], ids: dict[str, int]) -> None:
    """Replace the names of parents that were submitted earlier with their ids, in place."""
    for key in job.keys() & {"after", "after_any"}:
        job[key] = [ids.get(parent, parent) for parent in job[key]]
    for task in (task for subjob in job["subjobs"] for task in subjob["tasks"]):
        if isinstance(task, dict) and "inputs" in task:
            task["inputs"] = {name: ids.get(each, each) for name, each in task["inputs"].items()}


def _scaled(job: Job, scale: float, submitted: float) -> dict[str, Any]:
    """Return the job with its times in real seconds from `submitted`.

    Timeouts are not scaled, because they limit real work.
    """
    data = job.to_dict()
    for holder in (data, *data["subjobs"]):
        for key in holder.keys() & {"release", "due"}:
            holder[key] = max(0.0, holder[key] - submitted) * scale
    for subjob in data["subjobs"]:
        subjob["tasks"] = [_scaled_task(task, scale) for task in subjob["tasks"]]
    return data


def _scaled_task(task: float | dict[str, Any], scale: float) -> Any:
    if not isinstance(task, dict):
        return task * scale
    return task | {"duration": task["duration"] * scale} if "duration" in task else task


class _Run:
    """The batches that one measurement has submitted, and their progress."""

    def __init__(self, stack: Stack, workload: Workload, show: Show) -> None:
        self._stack = stack
        self._api = stack.api
        self._workload = workload
        self._show = show
        self._tasks = sum(subjob.task_count for job in workload.jobs for subjob in job.subjobs)
        self._releases: dict[int, float] = {}  # by batch
        self._batches: dict[int, dict[str, Any]] = {}
        self._ids: dict[str, int] = {}  # by job

    def submit(self, release: float, body: Any) -> None:
        for job in body["jobs"] if self._ids else ():
            _use_ids(job, self._ids)
        accepted = self._api.post("/v1/batches", body)
        self._releases[accepted["id"]] = release
        self._ids |= {job["name"]: job["id"] for job in accepted["jobs"]}

    def poll(self) -> bool:
        """Show progress, and say whether all that was submitted is done."""
        unfinished = [id for id in self._releases if not self._batches.get(id, {}).get("done")]
        still_going = 0
        for id in unfinished:
            self._batches[id] = self._api.get(f"/v1/batches/{id}")
            still_going += not self._batches[id]["done"]
            if still_going == _BATCHES_WATCHED:
                break
        batches = self._batches.values()
        ended = sum(batch["tasks_done"] + batch["tasks_failed"] for batch in batches)
        jobs = sum(batch["jobs_done"] for batch in batches)
        self._show(ended, self._tasks, f"{jobs:,}/{len(self._workload.jobs):,} jobs")
        return len(batches) == len(self._releases) and all(batch["done"] for batch in batches)

    def result(self, algorithm: str, scale: float, replay: bool) -> Measured:
        figures = {} if replay else self._figures()
        failures = self._failures()
        placements = self._placements(scale)
        completion: dict[str, float] = {}
        for placed in placements:
            if placed.job not in failures:
                completion[placed.job] = max(placed.end, completion.get(placed.job, 0.0))
        objective, lateness = costs(self._workload.jobs, completion)
        predicted, bound = (figures.get(name) for name in ("predicted", "lower_bound"))
        schedule = Schedule(
            algorithm=algorithm,
            objective=objective,
            lower_bound=bound and bound / scale,
            guarantee=figures.get("guarantee"),
            weighted_lateness=lateness,
            completion=completion,
            placements=placements,
        )
        return Measured(schedule, predicted and predicted / scale, failures)

    def _figures(self) -> dict[str, Any]:
        """Return the batch. After a very short run, wait briefly for its prediction."""
        (batch,) = self._batches.values()
        for _ in range(_PREDICTION_POLLS):
            if batch["predicted"] is None:
                self._stack.sleep(_POLL_SECONDS)
                batch = self._api.get(f"/v1/batches/{batch['id']}")
        return batch

    def _failures(self) -> dict[str, str]:
        failures: dict[str, str] = {}
        for id, batch in self._batches.items():
            for offset in range(0, batch["jobs"] - batch["jobs_done"], 1000):
                wanted = {"batch": id, "state": ["failed", "cancelled"], "offset": offset}
                jobs = self._api.get("/v1/jobs", limit=1000, **wanted)["jobs"]
                failures |= {job["name"]: job["error"] or job["state"] for job in reversed(jobs)}
        return failures

    def _placements(self, scale: float) -> list[Placement]:
        accepted = {
            id: datetime.fromisoformat(batch["submitted_at"]).timestamp()
            for id, batch in self._batches.items()
        }
        # The origin of time is chosen so that no job was accepted before its release.
        first = min(accepted.values())
        origin = min((accepted[id] - first) / scale - at for id, at in self._releases.items())
        placements = []
        for id, at in accepted.items():
            offset = (at - first) / scale - origin
            for row in self._api.get(f"/v1/batches/{id}/placements")["placements"]:
                times = {edge: offset + row[edge] / scale for edge in ("start", "end")}
                placements.append(Placement(**row | times))
        return sorted(placements, key=lambda placed: placed.start)
