"""Every algorithm's time where jobs share clusters, which is what makes exact MUSSQ quadratic."""

import json
import random
import sys
from operator import attrgetter
from time import process_time

from benchmarks.measuring import apart, timed
from benchmarks.report import table
from sigmaq import plan
from sigmaq.formats import parse_workload
from sigmaq.scheduling.api import prepare
from sigmaq.scheduling.policy import ALGORITHMS

FEW, MANY = 20_000, 200_000
CLUSTERS, USED, MACHINES = 10, 5, 32
RUNS = 3
TIME_LIMIT = 2.0  # for `auto`


def workload(count):
    rng = random.Random(0)
    names = [f"c{number}" for number in range(CLUSTERS)]

    def subjob(name):
        tasks = [rng.lognormvariate(3, 1) for _ in range(rng.randint(1, 3))]
        return {"cluster": name, "tasks": tasks}

    def job(number):
        subjobs = [subjob(name) for name in rng.sample(names, USED)]
        return {"name": f"j{number}", "weight": rng.choice([1, 2, 5, 10]), "subjobs": subjobs}

    clusters = [{"name": name, "machines": MACHINES} for name in names]
    return parse_workload({"clusters": clusters, "jobs": [job(number) for number in range(count)]})


def measure(count):
    """By algorithm: its least processor time, and the gap that it proved."""
    jobs, figures = workload(count), {}
    for algorithm in ALGORITHMS:
        if algorithm != "swag":
            prepare(algorithm)
            limit = TIME_LIMIT if algorithm == "auto" else None
            runs = [
                timed(plan, jobs, algorithm, time_limit=limit, clock=process_time)
                for _ in range(RUNS)
            ]
            schedule, seconds = min(runs, key=attrgetter("seconds"))
            figures[algorithm] = {"seconds": seconds, "gap": schedule.gap}
    return figures


def print_table():
    few, many = apart(__name__, FEW), apart(__name__, MANY)
    table(
        f"Processor seconds for jobs that each use {USED} of {CLUSTERS} clusters",
        ["algorithm", f"{FEW:,} jobs", f"{MANY:,} jobs", "ratio", f"gap at {MANY:,}"],
        (
            (
                name,
                f"{few[name]['seconds']:.2f}",
                f"{many[name]['seconds']:.2f}",
                f"{many[name]['seconds'] / few[name]['seconds']:.1f}",
                f"{many[name]['gap']:.2%}",
            )
            for name in few
        ),
    )


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
