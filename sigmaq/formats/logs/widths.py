"""With --keep-widths, a run is one task of its own width, wherever its site can hold that."""

import math
from collections.abc import Iterator
from typing import Any

from sigmaq.formats.logs.capacity import RunsBySite
from sigmaq.formats.logs.log import Log, Run
from sigmaq.model.cluster import kinds_of_host
from sigmaq.text.wording import counted, quote


def holding_the_widest(cpus: dict[str, int], sites: RunsBySite, log: Log) -> dict[str, int]:
    """Return each site's CPUs, raised with --keep-widths to fit the site's widest run."""
    if not log.options.keep_widths:
        return cpus
    needed = {site: max(cpus[site], *(run.width for run in sites[site])) for site in cpus}
    if enlarged := sum(needed[site] > cpus[site] for site in cpus):
        log.notes.append(f"enlarged {counted(enlarged, 'site')} to hold the widest task there")
    return needed


def largest_hosts(
    machines: dict[str, int],
    names: dict[str, str],
    sites: RunsBySite,
    cpus_per_machine: int,
    log: Log,
) -> dict[str, int] | None:
    """The most machines that a task may have at each site. None unless widths are kept."""
    if not log.options.keep_widths:
        return None
    given = {
        cluster.name: max(host.machine_count for host in kinds_of_host(cluster))
        for cluster in log.options.clusters
    }
    largest = {site: given.get(names[site], machines[site]) for site in machines}
    cut = [
        run for site in sites for run in sites[site] if run.width > cpus_per_machine * largest[site]
    ]
    if cut:
        example = quote(cut[0].job.partition("\0")[0])
        log.notes.append(
            f"{counted(len(cut), 'row')} wider than any host of the site, such as job {example}: "
            "each is cut into the fewest tasks that fit (--machines, --cluster)"
        )
    if any(
        run.width > cpus_per_machine
        for site in sites
        if names[site] not in given
        for run in sites[site]
    ):
        log.notes.append("a site is one host, so a task may be wider than the log's nodes were")
    return largest


def wide_tasks(run: Run, cpus_per_machine: int, largest: int) -> Iterator[dict[str, Any]]:
    """Cut a run into the fewest tasks of at most `largest` machines, with nearly equal widths.

    The tasks have the same total work as the run.
    """
    machines = math.ceil(run.width / cpus_per_machine)
    duration = (
        run.seconds
        if cpus_per_machine == 1
        else run.seconds * run.width / (machines * cpus_per_machine)
    )
    pieces = math.ceil(machines / largest)
    cpus, wider = divmod(machines, pieces)
    for width, count in [(cpus + 1, wider), (cpus, pieces - wider)]:
        if count:
            stated = width if width > 1 else None
            yield {"duration": duration, "count": count * run.copies, "cpus": stated}
