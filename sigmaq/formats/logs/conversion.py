"""Converting a log or a benchmark instance to a workload."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sigmaq.errors import InputError
from sigmaq.formats.bulk import collector_paused
from sigmaq.formats.clusters import with_clusters
from sigmaq.formats.logs.capacity import Sites, site_cpus, work
from sigmaq.formats.logs.coflow import read_coflow
from sigmaq.formats.logs.eagle import read_eagle
from sigmaq.formats.logs.instances import read_open_shop, read_tardiness
from sigmaq.formats.logs.jobs import describe, gather, machine_size, submitted, unique_names
from sigmaq.formats.logs.log import Log, Options, Run
from sigmaq.formats.logs.sacct import read_sacct
from sigmaq.formats.logs.swf import read_swf
from sigmaq.formats.sources import naming, read_lines
from sigmaq.model import Workload, validate
from sigmaq.text.wording import quote, suggest

_INSTANCES = {"open-shop": read_open_shop, "tardiness": read_tardiness}
_TRACES: dict[str, Callable[[Log], Iterator[Run]]] = {
    "swf": read_swf,
    "sacct": read_sacct,
    "eagle": read_eagle,
    "coflow": read_coflow,
}
_FORMATS_BY_OPTION = {
    "machines": [*_TRACES, "tardiness"],
    "load": [*_TRACES],
    "max_jobs": [*_TRACES],
    "skip_malformed": [*_TRACES],
    "sites": ["eagle", "coflow"],
    "site_by": ["swf", "sacct"],
    "batch_window": ["swf", "sacct"],
    "cpus_per_machine": ["swf", "sacct"],
    "columns": ["sacct"],
    "bandwidth": ["coflow"],
}
_MANY_JOBS = 10_000
_SWF_BATCH_WINDOW = 60.0  # swf cannot mark an array, so one shows only as a burst of rows


@dataclass(frozen=True)
class Conversion:
    workload: Workload
    skipped: dict[str, int]  # rows, by reason
    notes: list[str]  # what was assumed


def convert(path: str | Path, source: str, options: Options | None = None) -> Conversion:
    """Read `path`, which is in the format `source`, such as "swf"."""
    if source not in (known := [*_TRACES, *_INSTANCES]):
        raise InputError(f"unknown format {quote(source)}: {suggest(source, known)}")
    options = options or Options()
    log = Log(read_lines(path, options.encoding), options)
    for name, formats in _FORMATS_BY_OPTION.items():
        if getattr(options, name) and source not in formats:
            log.notes.append(f"--{name.replace('_', '-')} does not apply to {source}")
    with naming(path), collector_paused():
        data = _INSTANCES[source](log) if source in _INSTANCES else _read_trace(log, source)
        workload = validate(Workload, data)
    names = [cluster.name for cluster in workload.clusters]
    for cluster in options.clusters:
        if cluster.name not in names:
            hint = suggest(cluster.name, names)
            raise InputError(f"--cluster: the log has no site {quote(cluster.name)}: {hint}")
    skipped = dict(log.skipped.most_common())
    return Conversion(with_clusters(workload, options.clusters), skipped, log.notes)


def _read_trace(log: Log, source: str) -> dict[str, Any]:
    window = log.options.batch_window
    if window is None:
        window = _SWF_BATCH_WINDOW if source == "swf" else 0
    jobs = gather(_TRACES[source](log), log, window)
    if not jobs:
        reasons = "".join(f"; skipped {count:,}: {why}" for why, count in log.skipped.items())
        raise InputError(f"no row holds work to replay{reasons}")
    if window and any(job[0].job != job[-1].job for job in jobs):
        log.notes.append(f"a user's rows within {window:g} s form one job (--batch-window)")
    if len(jobs) >= _MANY_JOBS:
        log.notes.append("this many jobs can take minutes to simulate; --max-jobs takes the start")

    runs = [run for job in jobs for run in job]
    sites: Sites = defaultdict(list)
    for run in runs:
        sites[run.site].append(run)
    ordered = sorted(sites, key=lambda site: (site.rstrip("0123456789"), len(site), site))
    wanted = (log.site_names.get(site, site) for site in ordered)
    names = dict(zip(ordered, unique_names(wanted), strict=True))

    span = submitted(jobs[-1]) - submitted(jobs[0])
    machines, size = _machines(sites, runs, span, log)
    capacity = {names[site]: float(count) for site, count in machines.items()}
    capacity |= {cluster.name: sum(cluster.machine_speeds) for cluster in log.options.clusters}
    stretch = _stretch(work(runs) / size / sum(capacity.values()), span, log)
    return {
        "clusters": [{"name": names[site], "machines": machines[site]} for site in ordered],
        "jobs": describe(jobs, names, size, stretch),
    }


def _machines(sites: Sites, runs: list[Run], span: float, log: Log) -> tuple[dict[str, int], int]:
    """Each site's machines, and the CPUs that one machine stands for."""
    options = log.options
    if options.machines:
        size = options.cpus_per_machine or machine_size(runs, [])
        machines = dict.fromkeys(sites, options.machines)
    else:
        cpus, origin = site_cpus(sites, span, log)
        size = options.cpus_per_machine or machine_size(runs, cpus.values())
        machines = {site: math.ceil(count / size) for site, count in cpus.items()}
        log.notes.append(f"machines: {origin} (--machines, --cluster, --load)")
    if size > 1:
        log.notes.append(f"a machine stands for {size:,} CPUs (--cpus-per-machine)")
    return machines, size


def _stretch(busy_seconds: float, span: float, log: Log) -> float:
    """With both the machines and the load given, only the arrival times are left to change."""
    if not (span and busy_seconds):
        return 1.0
    load = busy_seconds / span
    if not (log.options.machines and log.options.load):
        log.notes.append(f"load: {load:.3g} (work ÷ capacity, from first to last arrival)")
        return 1.0
    stretch = load / log.options.load
    log.notes.append(f"gaps between arrivals are multiplied by {stretch:.4g} to reach that load")
    return stretch
