"""CC-TSPT's time and memory, from 1,000 jobs to 100,000; then every algorithm's time.

Each size runs alone in a process, so that the peak memory is its own.
"""

import json
import sys
from itertools import cycle, islice

from benchmarks.batches import sharing
from benchmarks.measuring import apart, peak_megabytes, timed
from benchmarks.report import table
from sigmaq import load, plan
from sigmaq.scheduling.api import prepare

SIZES = [1_000, 3_000, 10_000, 30_000, 100_000]


def measure(file, count):
    workload = load(file)
    repeated = enumerate(islice(cycle(workload.jobs), count))
    jobs = [job.model_copy(update={"name": f"j{number}"}) for number, job in repeated]
    workload = workload.model_copy(update={"jobs": jobs})
    prepare("cc-tspt")
    schedule, planning = timed(plan, workload, "cc-tspt")
    tasks, listing = timed(lambda: len(list(schedule.placements)))
    seconds = f"{planning:.3f}", f"{planning + listing:.3f}"
    return f"{count:,}", f"{tasks:,}", *seconds, f"{peak_megabytes():,.0f}"


def run(options):
    file = options.data.workload("google-10000")
    table(
        "CC-TSPT with placement, on google-10000 cut or repeated",
        ["jobs", "tasks", "seconds", "with placements listed", "peak MB"],
        (apart(__name__, file, count) for count in SIZES),
    )
    sharing.print_table()


if __name__ == "__main__":
    print(json.dumps(measure(file=sys.argv[1], count=int(sys.argv[2]))))
