"""What users describe: clusters, and jobs whose subjobs say where their tasks run.

Docstrings and descriptions here are also the HTTP API's documentation.
"""

from collections.abc import Collection
from typing import Self

from pydantic import Field, StrictBool, model_validator

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.model import fields
from sigmaq.model.base import Model, entries, listed_as, optional, refuse_repeats
from sigmaq.model.cluster import Cluster
from sigmaq.model.dependencies import check_dependencies
from sigmaq.model.fields import Name, Seconds
from sigmaq.model.subjob import WORDS_FOR_ALL, Subjob, names_in
from sigmaq.model.validation import RuleError
from sigmaq.text.wording import listing, quote, suggest


@listed_as("jobs")
class Job(Model):
    """Work that is done when its slowest subjob is."""

    name: Name = Field(description="Free text, unique within the workload.")
    weight: fields.Weight = Field(default=1.0, description="What each second of waiting costs.")
    release: Seconds = Field(
        default=0.0, description="Seconds after submission before which the job does not start."
    )
    due: Seconds | None = Field(
        default=None, description="Seconds after submission; finishing sooner gains nothing."
    )
    fail_fast: StrictBool = Field(
        default=False, description="Whether a task's final failure cancels the job's other tasks."
    )
    subjobs: list[Subjob] = entries(
        "One for each cluster that is used, and others with `any_of`.", limits.MAX_CLUSTERS
    )
    after: list[fields.Parent] = optional(
        "Jobs that must succeed first: names in this workload, or ids.", limits.MAX_JOBS
    )
    after_any: list[fields.Parent] = optional(
        "Jobs that must have ended first, however they ended.", limits.MAX_JOBS
    )
    files: list[fields.FilledText] = optional(
        "Files and folders that the client sends along. In a request, the digest of their parcel.",
        limits.MAX_ATTACHED_FILES,
    )

    def parents(self) -> dict[str | int, bool]:
        """Map each job that this job waits for to whether that parent must succeed."""
        found = dict.fromkeys(self.after_any, False) | dict.fromkeys(self.after, True)
        for subjob in self.subjobs:
            for task in subjob.tasks:
                if not isinstance(task, float) and task.inputs:
                    found |= dict.fromkeys(task.inputs.values(), True)
        return found

    @model_validator(mode="after")
    def _has_one_subjob_a_cluster(self) -> Self:
        clusters = [subjob.cluster for subjob in self.subjobs]
        refuse_repeats(clusters, "subjobs", "cluster", "put their tasks in one subjob")
        return self


@listed_as("workloads")
class Workload(Model):
    """Jobs, and the clusters that they run on."""

    clusters: list[Cluster] = optional(
        "Clusters that the coordinator does not know yet.", limits.MAX_CLUSTERS
    )
    jobs: list[Job] = entries("Jobs, accepted all together or not at all.", limits.MAX_JOBS)

    def require_clusters(self, known: Collection[str] = ()) -> None:
        """Raise InputError if a subjob's cluster is neither declared here nor in `known`."""
        names = dict.fromkeys([*(cluster.name for cluster in self.clusters), *known])
        for j, job in enumerate(self.jobs):
            for s, subjob in enumerate(job.subjobs):
                for site in subjob.sites or ():
                    if site not in names:
                        hint = _cluster_meant(site, names)
                        key = "any_of" if subjob.cluster is None else "cluster"
                        raise InputError(
                            f"job {quote(job.name)}: unknown cluster {quote(site)} "
                            f"(at jobs[{j}].subjobs[{s}].{key}): {hint}\n"
                            "Declare a new cluster under `clusters`, or with "
                            "--cluster NAME=MACHINES."
                        )

    @model_validator(mode="after")
    def _has_unique_names(self) -> Self:
        refuse_repeats([c.name for c in self.clusters], "clusters", "name", "declare it once")
        refuse_repeats([job.name for job in self.jobs], "jobs", "name", "rename one")
        return self

    @model_validator(mode="after")
    def _can_run_in_some_order(self) -> Self:
        check_dependencies(self.jobs)
        return self

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        tasks = sum([subjob.task_count for job in self.jobs for subjob in job.subjobs])
        _refuse_over(tasks, limits.MAX_TASKS, "tasks")
        machines = sum([cluster.machine_count for cluster in self.clusters])
        _refuse_over(machines, limits.MAX_TOTAL_MACHINES, "machines")
        return self


def _cluster_meant(site: str, names: Collection[str]) -> str:
    """Suggest what was meant by an unknown cluster's name."""
    if site.lower() in WORDS_FOR_ALL:
        return "for any cluster, write `any_of: all`, with no brackets."
    if len(several := names_in(site)) > 1 and all(name in names for name in several):
        return f"for any of several, give any_of a list: [{listing(several)}]."
    return suggest(site, names) if names else "none is declared."


def _refuse_over(total: int, limit: int, things: str) -> None:
    if total > limit:
        raise RuleError(f"has {total:,} {things}, over the limit of {limit:,}", too_large=True)
