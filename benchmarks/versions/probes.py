"""What one version of sigmaq is asked, in a process of its own.

Each line of standard input is a request in JSON, and each line of output is its answer. This file
and its imports must work with the released commit's code as well as with this tree's.
"""

import json
import math
import sys
import time
from pathlib import Path
from statistics import median

import sigmaq
from benchmarks.arrivals.backlogs import POLICY, Feeder, Policy, decide, warm_up
from benchmarks.arrivals.backlogs import SINGLES as NOW
from benchmarks.measuring import timed
from sigmaq.formats import parse_workload

REPLANNING_SECONDS = 0.5  # a quick replan is repeated for this long
MIXED_SPEEDS = [2, 1, 1, 0.5]
RELEASE_STEP = 10  # seconds between the releases of consecutive jobs


def home():
    return sigmaq.__file__


def readable(file):
    try:
        sigmaq.load(file)
    except sigmaq.InputError:
        return False
    return True


def planned(file, share, algorithm):
    return {"objective": sigmaq.plan(parse_workload(_cut(file, share)), algorithm).objective}


def simulated(file, share, algorithm):
    return sigmaq.simulate(parse_workload(_cut(file, share)), algorithm).summary()


def simulation_seconds(file, share, algorithm):
    workload = parse_workload(_cut(file, share))
    warm_up(Policy(algorithm))
    return timed(sigmaq.simulate, workload, algorithm, clock=time.process_time).seconds


def replanning_seconds(file, share, mixed):
    """Of one snapshot, decision and forecast. `mixed` varies the speeds and the releases."""
    data = _cut(file, share)
    workload = parse_workload(_mix(data) if mixed else data)
    feeder = Feeder(workload)
    feeder.backlog.add(feeder.batch(len(workload.jobs)))
    standing = decide(feeder.backlog.snapshot(0), POLICY)
    feeder.add_singles()

    def replan():
        decide(feeder.backlog.snapshot(NOW), POLICY, [standing]).forecast()

    replan()  # loads the kernels that this backlog needs
    times = []
    while sum(times) < share * REPLANNING_SECONDS:
        times.append(timed(replan, clock=time.process_time).seconds)
    return median(times)


def _cut(file, share):
    data = json.loads(Path(file).read_text())
    return data | {"jobs": data["jobs"][: math.ceil(share * len(data["jobs"]))]}


def _mix(data):
    clusters = [
        {
            "name": cluster["name"],
            "speeds": MIXED_SPEEDS * math.ceil(cluster["machines"] / len(MIXED_SPEEDS)),
        }
        for cluster in data["clusters"]
    ]
    jobs = [job | {"release": RELEASE_STEP * number} for number, job in enumerate(data["jobs"])]
    return {"clusters": clusters, "jobs": jobs}


if __name__ == "__main__":
    for line in sys.stdin:
        request = json.loads(line)
        print(json.dumps(globals()[request["probe"]](**request["arguments"])), flush=True)
