"""Many `submit` calls with their results, and one at a time: sigmaq's executor and Dask."""

import operator
import statistics
import time
from collections import defaultdict
from contextlib import contextmanager
from functools import partial

import sigmaq
from benchmarks.measuring import timed
from benchmarks.report import check, milliseconds, table
from benchmarks.service.rig import dask_client, percentile

CALLS, LONE_CALLS, MACHINES, ROUNDS = 10_000, 200, 4, 3


@contextmanager
def with_sigmaq():
    with sigmaq.local(eu=MACHINES) as client:
        yield client.executor().submit, lambda futures: [each.result() for each in futures]


@contextmanager
def with_dask():
    with dask_client(MACHINES) as client:
        yield partial(client.submit, pure=False), client.gather


def measure(system):
    """Seconds, by what was measured."""

    def many(function, calls):
        results = gather([submit(function, number) for number in range(calls)])
        check(results == [-number for number in range(calls)], "a result is wrong")

    def lone(number):
        check(submit(operator.neg, number).result() == -number, "a result is wrong")

    began = time.perf_counter()
    with system() as (submit, gather):
        start = time.perf_counter() - began
        functions = {"by name": operator.neg, "a lambda": lambda number: -number}
        for function in functions.values():
            many(function, 100)
        waits = [timed(lone, number).seconds for number in range(LONE_CALLS)]
        return {
            f"{CALLS:,} calls and their results, {name}": timed(many, function, CALLS).seconds
            for name, function in functions.items()
        } | {
            "one at a time, median": statistics.median(waits),
            "one at a time, 99th percentile": percentile(waits, 0.99),
            "starting the stack": start,
        }


def run(options):
    systems = {"sigmaq": with_sigmaq, "Dask": with_dask}
    samples = defaultdict(lambda: defaultdict(list))
    for _ in range(ROUNDS):
        for name, system in systems.items():
            for what, seconds in measure(system).items():
                samples[what][name].append(seconds)
    rows = [
        (what, *(milliseconds(statistics.median(found[name])) for name in systems))
        for what, found in samples.items()
    ]
    table("Futures", ["measure", *systems], rows)
