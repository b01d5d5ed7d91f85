"""From a log's runs to a workload's jobs."""

import marshal
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from sigmaq.errors import TooLargeError
from sigmaq.formats.logs.log import Log, Run
from sigmaq.formats.logs.widths import wide_tasks
from sigmaq.formats.sizes import passed_limit

_PACKED_AT_ONCE = 10_000
_UNFIT_FOR_A_NAME = re.compile(r"[\s\x00-\x1f\x7f-\x9f~]+")


def gather(runs: Iterable[Run], log: Log, window: float) -> list[list[Run]]:
    """Group runs into jobs, in order of submission.

    If `window` is not 0, the jobs that one user submitted within that many seconds become one job.
    """
    # Runs are kept marshalled, in a sixth of the memory, until the log is known to fit the limits.
    taken = map(tuple, _within_limits(runs, log, window))
    packed = []
    while some := list(islice(taken, _PACKED_AT_ONCE)):
        packed.append(marshal.dumps(some))
    parts: dict[str, list[Run]] = defaultdict(list)
    for data in packed:
        for run in map(Run._make, marshal.loads(data)):
            parts[run.job].append(run)
    jobs = sorted(parts.values(), key=submitted)
    return _join_batches(jobs, window) if window else jobs


def _within_limits(runs: Iterable[Run], log: Log, window: float) -> Iterator[Run]:
    """Yield runs until --max-jobs is reached, and raise TooLargeError once a limit is passed.

    Jobs and tasks are counted as the fewest that the final workload could have.
    """
    logged: set[int] = set()
    sites: set[str] = set()
    batch_starts: dict[str, float] = {}
    cpus_per_machine = log.options.cpus_per_machine
    jobs = tasks = 0
    for run in runs:
        if (key := hash(run.job)) not in logged:
            if len(logged) == log.options.max_jobs:
                log.notes.append(f"stopped at line {log.line_number:,} (--max-jobs)")
                return
            logged.add(key)
            if not (window and run.user):
                jobs += 1
            elif run.submit > batch_starts.get(run.user, -math.inf) + window:
                batch_starts[run.user] = run.submit
                jobs += 1
        sites.add(run.site)
        if log.options.keep_widths:
            tasks += run.copies
        else:
            tasks += math.ceil(run.cpus / cpus_per_machine) if cpus_per_machine else 1
        if passed := passed_limit(jobs=jobs, tasks=tasks, clusters=len(sites)):
            remedy = f"take the start of the log with --max-jobs {len(logged) - 1}"
            raise TooLargeError(f"line {log.line_number}: {passed}: {remedy}")
        yield run


def submitted(job: list[Run]) -> float:
    """The time at which a job's first run was submitted."""
    return min([run.submit for run in job])


def _join_batches(jobs: list[list[Run]], window: float) -> list[list[Run]]:
    """Merge each job with those that its user submitted in the next `window` seconds."""
    joined = []
    latest: dict[str | None, list[Run]] = {}
    for job in jobs:
        batch = latest.get(job[0].user) if job[0].user else None
        if batch and job[0].submit - batch[0].submit <= window:
            batch += job
        else:
            latest[job[0].user] = job
            joined.append(job)
    return joined


def describe(
    jobs: list[list[Run]],
    sites: dict[str, str],
    cpus_per_machine: int,
    stretch: float,
    largest: dict[str, int] | None,
) -> list[dict[str, Any]]:
    """Return the jobs as plain data, in the shape of a workload file.

    The first job is released at 0, and gaps between releases are multiplied by `stretch`. `sites`
    maps each site to its cluster's name. Without `largest`, a run becomes one task for each machine
    that it used. With it, a task keeps its width, up to `largest[site]` machines.
    """
    origin = submitted(jobs[0])
    names = unique_names(job[0].job.partition("\0")[0] for job in jobs)
    return [
        {
            "name": name,
            "release": round((submitted(job) - origin) * stretch, 6),
            "subjobs": _subjobs(job, sites, cpus_per_machine, largest),
        }
        for name, job in zip(names, jobs, strict=True)
    ]


def _subjobs(
    job: list[Run], sites: dict[str, str], cpus_per_machine: int, largest: dict[str, int] | None
) -> list[dict[str, Any]]:
    tasks: dict[str, list[Any]] = defaultdict(list)
    for run in job:
        kind = _clean(run.user) if run.user else None
        count = math.ceil(run.cpus / cpus_per_machine)
        duration = (
            run.seconds
            if cpus_per_machine == 1
            else run.seconds * run.cpus / (count * cpus_per_machine)
        )
        if largest and run.cpus > 1:
            wide = wide_tasks(run, cpus_per_machine, largest[run.site])
            tasks[run.site] += [task | {"kind": kind} for task in wide]
        elif kind or count > 1:
            tasks[run.site].append({"duration": duration, "count": count, "kind": kind})
        else:
            tasks[run.site].append(duration)
    return [{"cluster": sites[site], "tasks": entries} for site, entries in tasks.items()]


def unique_names(wanted: Iterable[str]) -> list[str]:
    """Make names valid and unique: the second `7` becomes `7~2`."""
    seen: dict[str, int] = {}
    names = []
    for name in map(_clean, wanted):
        times = seen[name] = seen.get(name, 0) + 1
        names.append(name if times == 1 else f"{name}~{times}")
    return names


def _clean(name: str) -> str:
    return _UNFIT_FOR_A_NAME.sub(" ", name).strip()[:200] or "unnamed"
