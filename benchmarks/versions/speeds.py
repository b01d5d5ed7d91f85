"""How long both versions take, in alternating rounds."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import NamedTuple

from benchmarks.data import ONLINE
from benchmarks.report import milliseconds, table
from benchmarks.versions.sides import Side
from benchmarks.versions.stack import running_stack

WARM_UP_SHARE = 0.05
SIMULATED_SHARE = 1 / 3  # of each online file, to keep a round short
LIVE_TASKS = [
    ("no-op calls", {"call": "chores:nothing"}, 20_000),
    ("simulated tasks", {"duration": 0}, 20_000),
    ("no-op commands", {"command": "true"}, 3_000),
]


class Case(NamedTuple):
    name: str
    seconds: Callable[[Side, float], float]  # that a side takes for a share of the work


def simulation(sides, data, share, rounds):
    def seconds(file, algorithm, side, share):
        cut = share * SIMULATED_SHARE
        return side.ask("simulation_seconds", file=file, share=cut, algorithm=algorithm)

    cases = [
        Case(f"{name}, {algorithm}", partial(seconds, data.workload(name), algorithm))
        for name in ONLINE
        for algorithm in ("auto", "cc-tspt")
    ]
    _race("Processor time of `simulate`", cases, sides, share, rounds)


def replanning(sides, data, share, rounds):
    def seconds(file, mixed, side, share):
        return side.ask("replanning_seconds", file=file, share=share, mixed=mixed)

    cases = [
        Case(name + variant, partial(seconds, data.workload(name), mixed))
        for name in ("google-1000", "google-10000")
        for variant, mixed in [("", False), (", mixed speeds and releases", True)]
    ]
    _race("Processor time of a snapshot, a decision and a forecast", cases, sides, share, rounds)


def throughput(sides, share, rounds):
    def seconds(task, count, side, share):
        return stacks[side](task, math.ceil(share * count))

    cases = [
        Case(f"{math.ceil(share * count):,} {name}", partial(seconds, task, count))
        for name, task, count in LIVE_TASKS
    ]
    with ExitStack() as resources:
        stacks = {side: resources.enter_context(running_stack(side)) for side in sides}
        _race("From a submission until SQL records its success", cases, sides, share, rounds)


def _race(title, cases, sides, share, rounds):
    headers = ["case", "released", "today", "time ÷ the release's", "range of the rounds' ratios"]
    table(title, headers, (_row(case, sides, share, rounds) for case in cases))


def _row(case, sides, share, rounds):
    for side in sides:
        case.seconds(side, share * WARM_UP_SHARE)
    times = {side: [] for side in sides}
    for number in range(rounds):
        for side in reversed(sides) if number % 2 else sides:
            times[side].append(case.seconds(side, share))
    released, today = times[sides.released], times[sides.today]
    ratios = [after / before for before, after in zip(released, today, strict=True)]
    return (
        case.name,
        milliseconds(median(released), digits=2),
        milliseconds(median(today), digits=2),
        f"{median(today) / median(released):.2f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
    )
