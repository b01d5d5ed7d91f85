"""The processor time of each step of the service's bookkeeping and planning."""

import time
from collections.abc import Iterator

from benchmarks.arrivals.backlogs import POLICY, SINGLES, Feeder, decide, warm_up
from benchmarks.measuring import timed
from benchmarks.report import milliseconds, table
from sigmaq import load


def cost(action, *arguments):
    result, seconds = timed(action, *arguments, clock=time.process_time)
    return result, milliseconds(seconds, digits=2)


def steps(workload, size: int) -> Iterator[tuple[str, str]]:
    feeder = Feeder(workload)
    backlog = feeder.backlog
    batch = feeder.batch(size)
    _, took = cost(backlog.add, batch)
    yield "add the batch", took
    first, took = cost(decide, backlog.snapshot(0), POLICY)
    yield "decide for the batch", took
    _, took = cost(first.batch_bound, 0)
    yield "bound the batch", took
    feeder.add_singles()
    snapshot, took = cost(backlog.snapshot, SINGLES)
    yield "snapshot", took
    decision, took = cost(decide, snapshot, POLICY, [first])
    yield "decide after arrivals", took
    _, took = cost(decision.forecast)
    yield "forecast", took

    tasks = [(s, n) for job in batch for s in job.subjobs for n in range(len(s.durations))]
    began = time.process_time()
    for subjob, position in tasks:
        backlog.started(subjob.key, position, subjob.sites[0], [0], SINGLES)
        backlog.finished(subjob.key, position, SINGLES)
    yield "start and finish a task", f"{(time.process_time() - began) / len(tasks) * 1e6:.1f} µs"


def run(options) -> None:
    workload = load(options.data.workload("google-10000"))
    warm_up(POLICY)
    sizes = [10, 1_000, len(workload.jobs)]
    columns = [dict(steps(workload, size)) for size in sizes]
    rows = [[step, *(column[step] for column in columns)] for step in columns[0]]
    table("Processor time of the online planner", ["step", *(f"{n:,} jobs" for n in sizes)], rows)
