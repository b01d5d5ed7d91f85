"""What the shared bookkeeping and planner cost. Run as `python -m benchmarks.online_scale DIR`.

DIR holds workloads/google-10000.json.
"""

import sys
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from benchmarks.report import table
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.formats import load
from sigmaq.planning.deciding import decide, warm_up
from sigmaq.scheduling.policy import Policy

POLICY = Policy("auto")
SINGLES = 8  # jobs that come one at a time after the batch, so that there is a reserve to size


def timed(action, *arguments):
    began = time.process_time()
    result = action(*arguments)
    return result, f"{(time.process_time() - began) * 1e3:,.2f} ms"


def steps(workload, size: int) -> Iterator[tuple[str, str]]:
    backlog, keys = Backlog(POLICY), count()
    for cluster in workload.clusters:
        backlog.set_machines(cluster.name, dict(enumerate(cluster.machine_speeds)), True)

    def submitted(job, at):
        parts = [NewSubjob(next(keys), s.cluster, at, s.durations()) for s in job.subjobs]
        return NewJob(next(keys), at, job.weight, at, at, None, parts)

    batch = [submitted(job, 0) for job in workload.jobs[:size]]
    yield "add the batch", timed(backlog.add, batch)[1]
    first, took = timed(decide, backlog.snapshot(0), POLICY)
    yield "decide for the batch", took
    yield "bound the batch", timed(first.batch_bound, 0)[1]
    for at, job in enumerate(workload.jobs[-SINGLES:], 1):
        backlog.add([submitted(job, at)])
    snapshot, took = timed(backlog.snapshot, SINGLES)
    yield "snapshot", took
    decision, took = timed(decide, snapshot, POLICY, [first])
    yield "decide after arrivals", took
    yield "forecast", timed(decision.forecast)[1]

    tasks = [(s.key, n) for job in batch for s in job.subjobs for n in range(len(s.durations))]
    began = time.process_time()
    for subjob, position in tasks:
        backlog.started(subjob, position, 0, SINGLES)
        backlog.finished(subjob, position, SINGLES)
    yield "start and finish a task", f"{(time.process_time() - began) / len(tasks) * 1e6:.1f} µs"


def main(folder: str) -> None:
    workload = load(Path(folder, "workloads", "google-10000.json"))
    warm_up(POLICY)
    sizes = [10, 1_000, len(workload.jobs)]
    columns = [dict(steps(workload, size)) for size in sizes]
    rows = [[step, *(column[step] for column in columns)] for step in columns[0]]
    table("Processor time of the online planner", ["step", *(f"{n:,} jobs" for n in sizes)], rows)


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__)
