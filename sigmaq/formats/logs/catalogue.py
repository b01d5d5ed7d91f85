"""The formats that `convert` reads. A new one needs its module and an entry here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sigmaq.formats.logs import (
    coflow,
    eagle,
    instances,
    joblog,
    pbs,
    sacct,
    swf,
    wfformat,
    wfformat_json,
)
from sigmaq.formats.logs.log import Log, Run


@dataclass(frozen=True, kw_only=True)
class _Format:
    title: str  # completes the message "it looks like ..."
    recognises: Callable[[list[str]], bool]  # whether a file's first lines are in this format
    # The fields of Options that this format uses, apart from those that every format uses.
    options: frozenset[str] = frozenset()
    sites_by: tuple[str, ...] = ()  # the values of --site-by


@dataclass(frozen=True, kw_only=True)
class Trace(_Format):
    """A record of what ran, from which jobs and the sites' sizes are worked out."""

    read: Callable[[Log], Iterator[Run]]
    batch_window: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Instance(_Format):
    """A file that states a whole workload."""

    read: Callable[[Log], dict[str, Any]]


_OF_TRACES = frozenset({"machines", "load", "max_jobs", "skip_malformed"})
_OF_SCHEDULERS = _OF_TRACES | {"site_by", "batch_window", "cpus_per_machine", "keep_widths"}
_PARTS_OF_A_SCHEDULER = ("partition", "queue", "cluster", "none")

# The first format that recognises a file is the one suggested to the user. Formats that are only
# rows of numbers match most easily, so they come last.
FORMATS: dict[str, Trace | Instance] = {
    "wfformat": Instance(
        title="a workflow in WfCommons' WfFormat",
        read=wfformat.read_wfformat,
        recognises=wfformat_json.looks_like_wfformat,
        options=_OF_TRACES - {"load"} | {"sites", "site_by", "cpus_per_machine", "keep_widths"},
        sites_by=("host", "none"),
    ),
    "sacct": Trace(
        title="the output of Slurm's sacct",
        read=sacct.read_sacct,
        recognises=sacct.looks_like_sacct,
        options=_OF_SCHEDULERS | {"columns", "time_format"},
        sites_by=_PARTS_OF_A_SCHEDULER,
    ),
    "pbs": Trace(
        title="a PBS accounting log",
        read=pbs.read_pbs,
        recognises=pbs.looks_like_pbs,
        options=_OF_SCHEDULERS,
        sites_by=_PARTS_OF_A_SCHEDULER,
    ),
    "joblog": Trace(
        title="a joblog of GNU parallel",
        read=joblog.read_joblog,
        recognises=joblog.looks_like_joblog,
        options=_OF_TRACES | {"site_by"},
        sites_by=("host", "none"),
    ),
    "coflow": Trace(
        title="a coflow trace",
        read=coflow.read_coflow,
        recognises=coflow.looks_like_coflow,
        options=_OF_TRACES | {"sites", "bandwidth"},
    ),
    "eagle": Trace(
        title="a trace of the Hawk and Eagle simulators",
        read=eagle.read_eagle,
        recognises=eagle.looks_like_eagle,
        options=_OF_TRACES | {"sites"},
    ),
    "swf": Trace(
        title="a log in the Standard Workload Format",
        read=swf.read_swf,
        recognises=swf.looks_like_swf,
        options=_OF_SCHEDULERS,
        sites_by=("partition", "queue", "none"),
        # SWF has no field for job arrays, so an array shows only as a burst of rows.
        batch_window=60.0,
    ),
    "open-shop": Instance(
        title="an open-shop instance",
        read=instances.read_open_shop,
        recognises=instances.looks_like_open_shop,
    ),
    "tardiness": Instance(
        title="a weighted-tardiness instance",
        read=instances.read_tardiness,
        recognises=instances.looks_like_tardiness,
        options=frozenset({"machines"}),
    ),
}
