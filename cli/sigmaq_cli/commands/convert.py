"""`sigmaq convert`: a cluster's log, or a benchmark instance, as a workload."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sigmaq.limits import MAX_CLUSTERS, MAX_MACHINES
from sigmaq.text.wording import counted
from sigmaq_cli.options import ClusterOptions, SeedOption, setting
from sigmaq_cli.output import note, print_json

if TYPE_CHECKING:
    from sigmaq.formats.logs import Conversion


def _positive(value: float | None) -> float | None:
    if value is not None and not 1e-6 <= value < math.inf:
        raise typer.BadParameter(f"{value} is not a number of at least 0.000001.")
    return value


Source = Annotated[str, setting("--from", "The file's format: see above.", metavar="FORMAT")]
Machines = Annotated[
    int | None,
    setting("--machines", "Machines at each site. Default: from the log.", min=1, max=MAX_MACHINES),
]
Load = Annotated[
    float | None,
    setting(
        "--load",
        "Size the sites to be this busy, such as 0.8. With --machines, stretch the arrivals.",
        callback=_positive,
    ),
]
Sites = Annotated[
    int | None,
    setting(
        "--sites",
        "eagle, coflow, wfformat: how many sites. Default: 10; 1 for wfformat.",
        min=1,
        max=MAX_CLUSTERS,
    ),
]
SiteBy = Annotated[
    Literal["partition", "queue", "cluster", "host", "none"] | None,
    setting("--site-by", "What makes a site. Default: as above."),
]
BatchWindow = Annotated[
    str | None,
    setting(
        "--batch-window",
        "swf, sacct, pbs: a user's rows within this time form one job. Default: 0; 60s for swf.",
        metavar="TIME",
    ),
]
CpusPerMachine = Annotated[
    int | None,
    setting(
        "--cpus-per-machine",
        "swf, sacct, pbs, wfformat: CPUs that a machine stands for. Default: 1; more if huge.",
        min=1,
        max=10**9,
    ),
]
KeepWidths = Annotated[
    bool,
    setting("--keep-widths", "swf, sacct, pbs, wfformat: one task with `cpus`, not one for each."),
]
Bandwidth = Annotated[
    float | None,
    setting("--bandwidth", "coflow: a port's MB a second. Default: 128.", callback=_positive),
]
Columns = Annotated[
    str | None,
    setting("--columns", "sacct without a header: its -o list. Default: Open XDMoD's."),
]
TimeFormat = Annotated[
    str | None,
    setting("--time-format", "sacct: how times are written, such as '%d/%m/%Y %H:%M'."),
]
MaxJobs = Annotated[int | None, setting("--max-jobs", "Read only this many logged jobs.", min=1)]
SkipMalformed = Annotated[
    bool, setting("--skip-malformed", "Count malformed lines instead of stopping at the first.")
]


def convert(
    file: Annotated[Path, typer.Argument(help="The log, compressed or not; - for standard input.")],
    source: Source,
    machines: Machines = None,
    cluster: ClusterOptions = None,
    load: Load = None,
    sites: Sites = None,
    site_by: SiteBy = None,
    batch_window: BatchWindow = None,
    cpus_per_machine: CpusPerMachine = None,
    keep_widths: KeepWidths = False,
    bandwidth: Bandwidth = None,
    columns: Columns = None,
    time_format: TimeFormat = None,
    max_jobs: MaxJobs = None,
    seed: SeedOption = 0,
    skip_malformed: SkipMalformed = False,
    _json: Annotated[bool, typer.Option("--json", help="The workload is JSON either way.")] = False,
) -> None:
    """Print a cluster's log, or a benchmark instance, as a workload.

    \b
    swf        a job is a user's burst of rows, a site a partition, a task a CPU
    sacct      a job is a Slurm job or array, a site a partition, a task a CPU
    pbs        a job is a PBS or Torque job or array, a site a queue, a task a CPU
    joblog     a job is a call of GNU parallel, a site a host, a task a command
    wfformat   a job is a workflow's task, a site all its machines, a task a core
    eagle      a job is a line, with its tasks spread over synthetic sites
    coflow     a job is a coflow, a site a range of ports, a task a reducer
    open-shop  a job is a row, a site a column with one machine
    tardiness  a job is one task with a due date, on one site of --machines

    Example: sigmaq convert last-month.psv --from sacct > workload.json
    """
    from sigmaq.formats import logs, parse_cluster, parse_seconds

    options = logs.Options(
        machines=machines,
        clusters=[parse_cluster(text) for text in cluster or []],
        load=load,
        sites=sites,
        site_by=site_by,
        batch_window=None if batch_window is None else parse_seconds(batch_window),
        cpus_per_machine=cpus_per_machine,
        keep_widths=keep_widths,
        bandwidth=bandwidth,
        columns=columns,
        time_format=time_format,
        max_jobs=max_jobs,
        seed=seed,
        skip_malformed=skip_malformed,
    )
    conversion = logs.convert(file, source, options)
    _summarise(conversion)
    print_json(conversion.workload.to_dict())


def _summarise(conversion: "Conversion") -> None:
    from sigmaq.model.task import shape_of

    jobs, clusters = conversion.workload.jobs, conversion.workload.clusters
    sizes = {
        "job": len(jobs),
        "task": sum(subjob.task_count for job in jobs for subjob in job.subjobs),
        "cluster": len(clusters),
        "machine": sum(len(cluster.machine_speeds) for cluster in clusters),
    }
    note(", ".join(counted(count, noun) for noun, count in sizes.items()))
    tasks = (task for job in jobs for subjob in job.subjobs for task in subjob.tasks)
    if wide := [task for task in tasks if not isinstance(task, float) and task.cpus]:
        widest = max(shape_of(task).cpus for task in wide)
        note(f"{counted(sum(task.count for task in wide), 'wide task')}, of up to {widest:,} CPUs")
    for reason, count in conversion.skipped.items():
        note(f"skipped {counted(count, 'row')}: {reason}")
    for line in conversion.notes:
        note(line)
