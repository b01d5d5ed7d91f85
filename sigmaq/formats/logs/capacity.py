"""How large each of a log's sites is, and how many CPUs make one machine."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import accumulate

from sigmaq import limits
from sigmaq.formats.logs.log import Log, Options, Run

RunsBySite = dict[str, list[Run]]

# Sites are sized for this load when neither the log nor the options give their size.
_DEFAULT_LOAD = 0.8
# Cutting wide runs into tasks may add this many tasks. With more, a simulation would be slow.
_MOST_EXTRA_TASKS = 1_000_000


def by_site(runs: list[Run]) -> RunsBySite:
    sites: RunsBySite = defaultdict(list)
    for run in runs:
        sites[run.site].append(run)
    return sites


def site_cpus(sites: RunsBySite, span: float, log: Log) -> tuple[dict[str, int], str]:
    """Return each site's number of CPUs, and a phrase that says where the numbers come from.

    `span` is the seconds from the first arrival to the last.
    """
    load = log.options.load
    if load is None:
        widest = max(run.cpus for runs in sites.values() for run in runs)
        stated = log.stated_cpus.get("", 0)
        # A header that states fewer CPUs than one run used is wrong, and is ignored.
        if len(sites) == 1 and stated >= widest:
            return dict.fromkeys(sites, stated), f"as the header's {log.stated_by} says"
        if all(site in log.stated_cpus for site in sites):
            return {site: log.stated_cpus[site] for site in sites}, "one for each port"
        if any(run.start and run.start > run.submit for runs in sites.values() for run in runs):
            return {site: peak(runs) for site, runs in sites.items()}, "the most in use at once"
        load = _DEFAULT_LOAD
    cpus = {site: _for_load(runs, span, load) for site, runs in sites.items()}
    return cpus, f"enough for a load of {load:g}"


def machine_size(runs: list[Run], cpus: Collection[int], log: Log) -> int:
    """Return how many CPUs one machine stands for.

    `cpus` holds each site's number of CPUs. It may be empty if --machines fixes the sites' sizes.
    """
    cpus_per_machine = log.options.cpus_per_machine or _manageable_machine_size(
        runs, cpus, log.options
    )
    if cpus_per_machine > 1:
        log.notes.append(f"a machine stands for {cpus_per_machine:,} CPUs (--cpus-per-machine)")
    return cpus_per_machine


def _manageable_machine_size(runs: list[Run], site_cpus: Collection[int], options: Options) -> int:
    """The fewest CPUs per machine, as a power of two, that keep tasks and machines in bounds."""
    widest = (options.machines or limits.MAX_MACHINES) if options.keep_widths else 1
    widths = Counter(run.cpus for run in runs)
    budget = min(len(runs) + _MOST_EXTRA_TASKS, limits.MAX_TASKS)
    cpus_per_machine = 1
    while (
        sum(rows * math.ceil(cpus / cpus_per_machine / widest) for cpus, rows in widths.items())
        > budget
        or max(site_cpus, default=0) > cpus_per_machine * limits.MAX_MACHINES
        or sum(site_cpus) > cpus_per_machine * (limits.MAX_TOTAL_MACHINES - limits.MAX_CLUSTERS)
    ):
        cpus_per_machine *= 2
    return cpus_per_machine


def work(runs: list[Run]) -> float:
    """The total CPU-seconds of the runs."""
    return sum(run.seconds * run.cpus for run in runs)


def peak(runs: list[Run]) -> int:
    """The most CPUs that the runs used at one time, and at least 1."""
    changes: dict[float, int] = defaultdict(int)
    for run in runs:
        start = run.submit if run.start is None else run.start
        changes[start] += run.cpus
        changes[start + run.seconds] -= run.cpus
    return max(1, *accumulate(map(changes.__getitem__, sorted(changes))))


def _for_load(runs: list[Run], span: float, load: float) -> int:
    """The CPUs that the runs would keep busy for the fraction `load` of `span` seconds.

    The result is at most the sum of the runs' CPUs, since more could never be used.
    """
    usable = sum(run.cpus for run in runs)
    return max(1, math.ceil(min(work(runs) / (load * span), usable))) if span else usable
