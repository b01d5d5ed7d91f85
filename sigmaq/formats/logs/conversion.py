"""Converting a log or a benchmark instance to a workload."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sigmaq.errors import InputError
from sigmaq.formats.bulk import collector_paused
from sigmaq.formats.clusters import with_clusters
from sigmaq.formats.logs.capacity import RunsBySite, by_site, machine_size, site_cpus, work
from sigmaq.formats.logs.catalogue import FORMATS, Trace
from sigmaq.formats.logs.heads import head_of
from sigmaq.formats.logs.jobs import describe, gather, submitted, unique_names
from sigmaq.formats.logs.log import Log, Options, Run
from sigmaq.formats.logs.recognition import other_format
from sigmaq.formats.logs.widths import holding_the_widest, largest_hosts
from sigmaq.formats.sources import Workbook, naming, open_log
from sigmaq.model import Workload, validate
from sigmaq.text.wording import counted, quote, suggest

_MANY_JOBS = 10_000


@dataclass(frozen=True)
class Conversion:
    workload: Workload
    skipped: dict[str, int]  # rows, by reason
    notes: list[str]  # what was assumed


def convert(path: str | Path, source: str, options: Options | None = None) -> Conversion:
    """Read `path`, which is in the format `source`, such as "swf"."""
    if source not in FORMATS:
        raise InputError(f"unknown format {quote(source)}: {suggest(source, FORMATS)}")
    options = options or Options()
    _check_site_by(options.site_by, source)
    unused = _unused_options(options, source)
    notes = [f"--{name.replace('_', '-')} does not apply to {source}" for name in unused]
    options = replace(options, **{name: getattr(Options(), name) for name in unused})
    with naming(path), collector_paused(), open_log(path, options.encoding) as content:
        log = Log(_lines(content, source, notes), options)
        log.notes += notes
        workload = _read(log, source)
    names = [cluster.name for cluster in workload.clusters]
    for cluster in options.clusters:
        if cluster.name not in names:
            hint = suggest(cluster.name, names)
            raise InputError(f"--cluster: the log has no site {quote(cluster.name)}: {hint}")
    skipped = dict(log.skipped.most_common())
    return Conversion(with_clusters(workload, options.clusters), skipped, log.all_notes())


def _check_site_by(site_by: str | None, source: str) -> None:
    known = FORMATS[source].sites_by
    if site_by and known and site_by not in known:
        choices = f"{', '.join(known[:-1])} or {known[-1]}"
        raise InputError(f"{source} has no {site_by}: --site-by must be {choices}")


def _unused_options(options: Options, source: str) -> list[str]:
    """The names of the options that were given, but that the format `source` does not use."""
    of_some_formats = frozenset[str]().union(
        *(log_format.options for log_format in FORMATS.values())
    )
    of_others = of_some_formats - FORMATS[source].options
    return [name for name in sorted(of_others) if getattr(options, name)]


def _lines(content: Iterable[str] | Workbook, source: str, notes: list[str]) -> Iterable[str]:
    """The log's lines. For a workbook, they come from the sheet that is in the format `source`."""
    if not isinstance(content, Workbook):
        return content
    from sigmaq.formats.workbooks import read_sheet

    recognises = FORMATS[source].recognises
    return read_sheet(content, lambda sheet: recognises(head_of(sheet.lines())), notes).lines()


def _read(log: Log, source: str) -> Workload:
    """Read the log as `source`, adding advice if it looks like another format."""
    log_format = FORMATS[source]
    advice = other_format(log.head, expected=source)
    try:
        data = (
            _read_trace(log, log_format) if isinstance(log_format, Trace) else log_format.read(log)
        )
    except InputError as error:
        raise type(error)(
            f"{advice}\nRead as {source}: {error}" if advice else str(error)
        ) from None
    log.notes += [advice] if advice else []
    return validate(Workload, data)


def _read_trace(log: Log, log_format: Trace) -> dict[str, Any]:
    """Build a workload as plain data: group a trace's runs into jobs, and size its sites."""
    window = (
        log_format.batch_window if log.options.batch_window is None else log.options.batch_window
    )
    jobs = gather(log_format.read(log), log, window)
    if not jobs:
        reasons = "".join(f"; skipped {count:,}: {why}" for why, count in log.skipped.items())
        raise InputError(f"no row holds work to replay{reasons}")
    if window and any(job[0].job != job[-1].job for job in jobs):
        log.notes.append(f"a user's rows within {window:g} s form one job (--batch-window)")
    if len(jobs) >= _MANY_JOBS:
        log.notes.append("this many jobs can take minutes to simulate; --max-jobs takes the start")

    runs = [run for job in jobs for run in job]
    sites = by_site(runs)
    ordered = sorted(sites, key=lambda site: (site.rstrip("0123456789"), len(site), site))
    wanted = (log.site_names.get(site, site) for site in ordered)
    names = dict(zip(ordered, unique_names(wanted), strict=True))

    span = submitted(jobs[-1]) - submitted(jobs[0])
    machines, cpus_per_machine = _machines(sites, runs, span, log)
    capacity = {names[site]: float(count) for site, count in machines.items()}
    capacity |= {cluster.name: sum(cluster.machine_speeds) for cluster in log.options.clusters}
    stretch = _stretch(work(runs) / cpus_per_machine / sum(capacity.values()), span, log)
    largest = largest_hosts(machines, names, sites, cpus_per_machine, log)
    described = describe(jobs, names, cpus_per_machine, stretch, largest)
    if repeats := [job["name"] for job in described if "~" in job["name"]]:
        log.notes.append(
            f"{counted(len(repeats), 'job')} with the id of an earlier one, as after a requeue, "
            f"kept apart under names such as {repeats[0]}"
        )
    return {
        "clusters": [{"name": names[site], "machines": machines[site]} for site in ordered],
        "jobs": described,
    }


def _machines(
    sites: RunsBySite, runs: list[Run], span: float, log: Log
) -> tuple[dict[str, int], int]:
    """Each site's machines, and the CPUs that one machine stands for."""
    options = log.options
    if options.machines:
        cpus_per_machine = machine_size(runs, [], log)
        machines = dict.fromkeys(sites, options.machines)
    else:
        cpus, origin = site_cpus(sites, span, log)
        rest = ", where --cluster does not say" if options.clusters else ""
        log.notes.append(f"machines{rest}: {origin} (--machines, --cluster, --load)")
        cpus = holding_the_widest(cpus, sites, log)
        cpus_per_machine = machine_size(runs, cpus.values(), log)
        machines = {site: math.ceil(count / cpus_per_machine) for site, count in cpus.items()}
    return machines, cpus_per_machine


def _stretch(busy_seconds: float, span: float, log: Log) -> float:
    """The factor by which to multiply the gaps between arrivals.

    It is 1 unless both --machines and --load are given, when only the arrival times are left to
    change. `busy_seconds` is the total work divided by the total capacity.
    """
    if not (span and busy_seconds):
        return 1.0
    load = busy_seconds / span
    if not (log.options.machines and log.options.load):
        log.notes.append(f"load: {load:.3g} (work ÷ capacity, from first to last arrival)")
        return 1.0
    stretch = load / log.options.load
    log.notes.append(f"gaps between arrivals are multiplied by {stretch:.4g} to reach that load")
    return stretch
