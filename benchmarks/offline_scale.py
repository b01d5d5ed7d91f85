"""One size of CC-TSPT, alone in its process so that the peak memory is its own: FILE JOBS."""

import json
import re
import resource
import sys
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter

from sigmaq.formats import load
from sigmaq.scheduling.api import plan, prepare


def measure(file, count):
    workload = load(file)
    repeated = enumerate(islice(cycle(workload.jobs), count))
    jobs = [job.model_copy(update={"name": f"j{number}"}) for number, job in repeated]
    workload = workload.model_copy(update={"jobs": jobs})
    prepare("cc-tspt")
    began = perf_counter()
    schedule = plan(workload, "cc-tspt")
    planned = perf_counter()
    tasks = len(list(schedule.placements))
    listed = perf_counter()
    return {
        "tasks": tasks,
        "seconds": planned - began,
        "listed": listed - began,
        "megabytes": _peak_megabytes(),
    }


def _peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux that figure starts from the parent's.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
