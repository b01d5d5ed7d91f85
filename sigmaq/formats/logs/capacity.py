"""How large each of a log's sites is, and how many CPUs make one machine."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import accumulate

from sigmaq import limits
from sigmaq.formats.logs.log import Log, Options, Run

Sites = dict[str, list[Run]]

_LOAD = 0.8
_SPARE_TASKS = 1_000_000  # tasks beyond one a row, past which a simulation is no longer quick


def by_site(runs: list[Run]) -> Sites:
    sites: Sites = defaultdict(list)
    for run in runs:
        sites[run.site].append(run)
    return sites


def site_cpus(sites: Sites, span: float, log: Log) -> tuple[dict[str, int], str]:
    """Each site's CPUs, and where the figures come from. `span` is from first to last arrival."""
    load = log.options.load
    if load is None:
        widest = max(run.cpus for runs in sites.values() for run in runs)
        stated = log.stated_cpus.get("", 0)
        if len(sites) == 1 and stated >= widest:  # or the header is wrong
            return dict.fromkeys(sites, stated), f"as the header's {log.stated_by} says"
        if all(site in log.stated_cpus for site in sites):
            return {site: log.stated_cpus[site] for site in sites}, "one for each port"
        if any(run.start and run.start > run.submit for runs in sites.values() for run in runs):
            return {site: peak(runs) for site, runs in sites.items()}, "the most in use at once"
        load = _LOAD
    cpus = {site: _for_load(runs, span, load) for site, runs in sites.items()}
    return cpus, f"enough for a load of {load:g}"


def machine_size(runs: list[Run], cpus: Collection[int], log: Log) -> int:
    """The CPUs that a machine stands for. `cpus` has each site's, unless machines are given."""
    size = log.options.cpus_per_machine or _manageable_size(runs, cpus, log.options)
    if size > 1:
        log.notes.append(f"a machine stands for {size:,} CPUs (--cpus-per-machine)")
    return size


def _manageable_size(runs: list[Run], site_cpus: Collection[int], options: Options) -> int:
    """The least power of two that keeps tasks and machines few enough."""
    widest = (options.machines or limits.MAX_MACHINES) if options.keep_widths else 1
    widths = Counter(run.cpus for run in runs)
    budget = min(len(runs) + _SPARE_TASKS, limits.MAX_TASKS)
    size = 1
    while (
        sum(rows * math.ceil(cpus / size / widest) for cpus, rows in widths.items()) > budget
        or max(site_cpus, default=0) > size * limits.MAX_MACHINES
        or sum(site_cpus) > size * (limits.MAX_TOTAL_MACHINES - limits.MAX_CLUSTERS)
    ):
        size *= 2
    return size


def work(runs: list[Run]) -> float:
    return sum(run.seconds * run.cpus for run in runs)


def peak(runs: list[Run]) -> int:
    changes: dict[float, int] = defaultdict(int)
    for run in runs:
        start = run.submit if run.start is None else run.start
        changes[start] += run.cpus
        changes[start + run.seconds] -= run.cpus
    return max(1, *accumulate(map(changes.__getitem__, sorted(changes))))


def _for_load(runs: list[Run], span: float, load: float) -> int:
    """More CPUs than the runs have between them could never be used."""
    usable = sum(run.cpus for run in runs)
    return max(1, math.ceil(min(work(runs) / (load * span), usable))) if span else usable
