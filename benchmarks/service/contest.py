"""Several systems take turns at the same tasks, on the same number of machines."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import psutil

from benchmarks.report import check, table
from benchmarks.service.rig import cpu_seconds, deployed, seconds_to_record
from tests.harness.deployment import job

MACHINES = 4
WARM_UP_TASKS = 100


class Contender(NamedTuple):
    label: str
    seconds: Callable[[int], float]  # for so many tasks, once it has started and warmed up
    package: str | None = None  # of the `bench` extra


def hold(title, contenders, ratios, tasks, options):
    """Print the chosen contenders' rates and those `ratios` that they allow. Returns the rates."""
    chosen = _choose(contenders, options.contender)
    samples = defaultdict(list)
    for _ in range(options.rounds):
        for name, contender in chosen.items():
            samples[name].append(tasks / contender.seconds(tasks))
    rates = {name: statistics.median(found) for name, found in samples.items()}

    rows = [
        (chosen[name].label, f"{rates[name]:,.0f}", f"{min(found):,.0f} to {max(found):,.0f}")
        for name, found in samples.items()
    ]
    table(title, ["system", "tasks a second", f"range of {options.rounds}"], rows)
    rows = [
        (f"{chosen[over].label} ÷ {chosen[under].label}", f"{rates[over] / rates[under]:.2f} ×")
        for over, under in ratios
        if over in rates and under in rates
    ]
    if rows:
        table("Ratios", ["ratio", "figure"], rows)
    return rates


def _choose(contenders, names):
    chosen = {}
    for name in names or contenders:
        check(
            name in contenders, f"it has no contender {name}: choose from {', '.join(contenders)}"
        )
        chosen[name] = contenders[name]
        if package := chosen[name].package:
            way_out = "run `make bench-setup`, or choose others with --contender"
            check(find_spec(package) is not None, f"{name} needs the package {package}: {way_out}")
    return chosen


def sigmaq_seconds(make_job, tasks, link="redis", **sites):
    """`make_job(n)` is a job of n tasks for the `sites`, each of which has one worker."""
    with deployed(link=link) as deployment:
        deployment.start(**sites)
        seconds_to_record(deployment, make_job(WARM_UP_TASKS))
        return seconds_to_record(deployment, make_job(tasks))


def on_one_site(label, task, link="redis"):
    def seconds(tasks):
        return sigmaq_seconds(lambda count: job(eu=[task] * count), tasks, link, eu=MACHINES)

    return Contender(label, seconds)


def processor_time(task, tasks):
    """Print each of sigmaq's processes' share of the cost of one task."""
    with deployed() as deployment:
        worker = deployment.start(eu=MACHINES).workers["eu"]
        seconds_to_record(deployment, job(eu=[task] * WARM_UP_TASKS))
        before = _spent(deployment, worker)
        seconds_to_record(deployment, job(eu=[task] * tasks))
        after = _spent(deployment, worker)
    rows = [(name, f"{1e6 * (after[name] - before[name]) / tasks:.0f} µs") for name in after]
    table("Processor time", ["process", "for each task"], rows)


def _spent(deployment, worker):
    parts = {"Redis": deployment.redis, "coordinator": deployment.coordinator, "worker": worker}
    spent = {name: cpu_seconds([psutil.Process(part.pid)]) for name, part in parts.items()}
    times = psutil.Process(worker.pid).cpu_times()
    reaped = times.children_user + times.children_system
    return spent | {"the worker's children": reaped + cpu_seconds(worker.descendants())}
