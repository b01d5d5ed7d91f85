"""Converting recorded workflows to pipelines, with a job for each step.

Only the last job of a workflow has weight, so the objective measures when workflows end.
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from statistics import fmean
from typing import Any

from sigmaq.errors import InputError
from sigmaq.formats.logs.capacity import RunsBySite, by_site, machine_size, peak
from sigmaq.formats.logs.jobs import describe, unique_names
from sigmaq.formats.logs.log import Log, Run
from sigmaq.formats.logs.wfformat_json import Step, Workflow, workflows
from sigmaq.formats.logs.widths import holding_the_widest, largest_hosts
from sigmaq.model.dependencies import circular
from sigmaq.text.wording import counted, quote

_DEFAULT_RUNTIME = 1.0  # seconds, where no step has a runtime
_DEFAULT_SITE = "default"


def read_wfformat(log: Log) -> dict[str, Any]:
    if log.options.sites and log.options.site_by == "host":
        raise InputError("--sites and --site-by host both make the sites: keep one")
    found = list(workflows(log))
    if not found:
        raise InputError("it is empty")
    steps, ends = _steps(found, log)
    runs = _runs(steps, log)
    sites = by_site(runs)
    cores = _site_cores(sites, found, log)
    cpus_per_machine = machine_size(runs, cores.values(), log)
    if not log.options.keep_widths and (wide := sum(run.cpus > cpus_per_machine for run in runs)):
        log.notes.append(
            f"{counted(wide, 'job')} of several cores: a task for each machine (--keep-widths)"
        )

    site_names = dict(zip(cores, unique_names(cores), strict=True))
    machines = {
        site: log.options.machines or math.ceil(cores[site] / cpus_per_machine) for site in cores
    }
    largest = largest_hosts(machines, site_names, sites, cpus_per_machine, log)
    jobs = describe(
        [[run] for run in runs], site_names, cpus_per_machine, stretch=1.0, largest=largest
    )
    names = {step.name: job["name"] for step, job in zip(steps, jobs, strict=True)}
    for step, job in zip(steps, jobs, strict=True):
        job["after"] = [names[parent] for parent in step.parents]
        job["weight"] = int(step.name in ends)
    clusters = [{"name": site_names[site], "machines": machines[site]} for site in machines]
    return {"clusters": clusters, "jobs": jobs}


def _steps(found: list[Workflow], log: Log) -> tuple[list[Step], set[str]]:
    """Return all steps, and the names of those that end a workflow.

    Steps have unique names, and come after their parents. A workflow with several last steps gets
    an extra step of no length that waits for them all.
    """
    steps: list[Step] = []
    ends = set()
    joined = 0
    total = sum(len(workflow.steps) for workflow in found)
    remaining = log.options.max_jobs or total
    if remaining < total:
        log.notes.append(f"took the first {remaining:,} of {counted(total, 'task')} (--max-jobs)")
    titles = unique_names(workflow.name for workflow in found)
    for title, workflow in zip(titles, found, strict=True):
        _fill_runtimes(workflow, log)
        prefix = f"{title}/" if len(found) > 1 else ""
        kept = [_prefixed(step, prefix) for step in _parents_first(workflow)[:remaining]]
        remaining -= len(kept)
        parents = {parent for step in kept for parent in step.parents}
        last = {step.name: None for step in kept if step.name not in parents}
        if len(last) > 1:
            # The NUL keeps the added step's name distinct from that of any real step.
            end = Step(name=f"{title}\0", kind="", seconds=0.0, host=kept[-1].host, parents=last)
            kept.append(end)
            joined += 1
        steps += kept
        ends |= {kept[-1].name} if kept else set()
    if joined:
        log.notes.append(
            f"added {counted(joined, 'job')} of no length, to join a workflow's last tasks"
        )
    log.notes.append("only a workflow's last job has weight, so its cost is the time to its end")
    return steps, ends


def _prefixed(step: Step, prefix: str) -> Step:
    parents = dict.fromkeys(prefix + parent for parent in step.parents)
    return replace(step, name=prefix + step.name, parents=parents)


def _parents_first(workflow: Workflow) -> list[Step]:
    sorter = TopologicalSorter({name: step.parents for name, step in workflow.steps.items()})
    try:
        return [workflow.steps[name] for name in sorter.static_order()]
    except CycleError as error:
        raise InputError(
            f"a task is its own ancestor, and {circular(error.args[1][::-1])}"
        ) from None


def _fill_runtimes(workflow: Workflow, log: Log) -> None:
    """Give each step without a runtime the mean of its kind, or else the mean of all steps."""
    by_kind = defaultdict(list)
    for step in workflow.steps.values():
        if step.seconds is not None:
            by_kind[step.kind].append(step.seconds)
    means = {kind: fmean(times) for kind, times in by_kind.items()}
    overall = fmean([time for times in by_kind.values() for time in times] or [_DEFAULT_RUNTIME])
    untimed = [step for step in workflow.steps.values() if step.seconds is None]
    for step in untimed:
        step.seconds = round(means.get(step.kind, overall), 6)
    if untimed:
        given = "the mean of its kind, or else of all" if means else f"{_DEFAULT_RUNTIME:g} s"
        log.notes.append(
            f"{counted(len(untimed), 'task')} without a runtime, such as "
            f"{quote(untimed[0].name)}: each takes {given}"
        )


def _runs(steps: list[Step], log: Log) -> list[Run]:
    """Make a run of each step, starting when its parents end, as if machines were unlimited."""
    runs = []
    finishes: dict[str, float] = {}
    for step, site in zip(steps, _sites(steps, log), strict=True):
        start = max((finishes[parent] for parent in step.parents), default=0.0)
        seconds = step.seconds or 0.0
        finishes[step.name] = start + seconds
        runs.append(Run(step.name, 0.0, site, seconds, step.cores, start=start, user=step.kind))
    return runs


def _sites(steps: list[Step], log: Log) -> list[str]:
    """The site of each step: its recorded host, a synthetic site, or one site for all."""
    if log.options.site_by == "host":
        hosts = Counter(step.host for step in steps if step.host)
        if not hosts:
            raise InputError("--site-by host needs tasks that say which machine ran them")
        usual = max(hosts, key=hosts.__getitem__)
        if unplaced := len(steps) - hosts.total():
            log.notes.append(f"{counted(unplaced, 'task')} with no machine: put at {quote(usual)}")
        return [step.host or usual for step in steps]
    if (count := log.options.sites or 1) > 1:
        log.notes.append(f"tasks are dealt in turn to synthetic sites (--sites {count})")
        return [f"site-{index % count}" for index in range(len(steps))]
    if len({step.host for step in steps} - {None}) > 1:
        log.notes.append("the recorded machines form one site (--site-by host, --sites)")
    return [_DEFAULT_SITE] * len(steps)


def _site_cores(sites: RunsBySite, found: list[Workflow], log: Log) -> dict[str, int]:
    """Each site's cores: those of the recorded hosts or, if unknown, the most in use at once."""
    hosts = {host: cores for workflow in found for host, cores in workflow.cores.items()}
    if log.options.site_by == "host":
        stated = {site: hosts.get(site) or 0 for site in sites}
    else:
        total = sum(filter(None, hosts.values())) if all(hosts.values()) else 0
        stated = dict.fromkeys(sites, math.ceil(total / len(sites)))
    if all(stated.values()):
        origin = "the cores of the recorded machines"
    else:
        origin = "enough that no task waits for one, where the file gives no cores"
    cores = {site: stated[site] or peak(sites[site]) for site in sites}
    if log.options.machines:
        return cores
    log.notes.append(f"machines: {origin} (--machines, --cluster)")
    return holding_the_widest(cores, sites, log)
