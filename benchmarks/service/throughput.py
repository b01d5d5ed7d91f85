"""No-op tasks a second on four machines: sigmaq, plain Celery and Dask."""

import statistics
import time
from collections import defaultdict
from pathlib import Path

import psutil
import redis

from benchmarks.report import table
from benchmarks.service import plain_celery
from benchmarks.service.rig import cpu_seconds, dask_client, deployed, seconds_to_record
from tests.harness.deployment import job
from tests.harness.waiting import wait_for

TASKS, MACHINES, ROUNDS = 20_000, 4, 3
CALLABLES, SIMULATED = "sigmaq, callables", "sigmaq, simulated"
CELERY, DRAINING, DASK = "Celery", "Celery, queue filled beforehand", "Dask"


def sigmaq_rate(task):
    with deployed() as deployment:
        deployment.start(eu=MACHINES)
        seconds_to_record(deployment, job(eu=[task] * 100))
        return TASKS / seconds_to_record(deployment, job(eu=[task] * TASKS))


def processor_time():
    """Each process's share of the cost of one callable."""
    task = {"call": "chores:nothing"}
    with deployed() as deployment:
        worker = deployment.start(eu=MACHINES).workers["eu"]
        seconds_to_record(deployment, job(eu=[task] * 100))
        parts = {"Redis": deployment.redis, "coordinator": deployment.coordinator, "worker": worker}
        groups = {name: [psutil.Process(part.pid)] for name, part in parts.items()}
        groups["the worker's children"] = worker.descendants()
        before = {name: cpu_seconds(group) for name, group in groups.items()}
        seconds_to_record(deployment, job(eu=[task] * TASKS))
        for name, group in groups.items():
            yield name, f"{1e6 * (cpu_seconds(group) - before[name]) / TASKS:.0f} µs"


def celery_rate(filled_beforehand):
    with deployed() as deployment:
        url = deployment.start_redis().url
        worker = plain_celery.start_worker(deployment, "celery", MACHINES, prefetch=16)
        app, counter = plain_celery.make_app(url), redis.Redis.from_url(url)

        def send(count):
            with app.producer_or_acquire() as producer:
                for _ in range(count):
                    app.send_task("nothing", producer=producer)

        send(100)
        wait_for(lambda: counter.get("done") == b"100")
        if filled_beforehand:
            worker.pause()
        began = time.perf_counter()
        send(TASKS)
        if filled_beforehand:
            worker.resume()
            began = time.perf_counter()
        wait_for(lambda: int(counter.get("done")) >= TASKS + 100, 3600)
        seconds = time.perf_counter() - began
        worker.terminate()
        return TASKS / seconds


def dask_rate():
    from distributed import wait

    with dask_client(MACHINES) as client:
        wait(client.map(_nothing, range(100), pure=False))
        began = time.perf_counter()
        wait(client.map(_nothing, range(TASKS), pure=False))
        return TASKS / (time.perf_counter() - began)


def _nothing(_):
    pass


def plot(rates, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 2.6), layout="constrained")
    axes, names = figure.subplots(), sorted(rates, key=rates.get)
    colours = ["#2f6fde" if name.startswith("sigmaq") else "#9aa4b2" for name in names]
    axes.bar_label(axes.barh(names, [rates[n] for n in names], color=colours), fmt=" {:,.0f}")
    axes.set_xlabel(f"tasks a second ({TASKS:,} no-op tasks, {MACHINES} machines)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.1)
    figure.savefig(path, dpi=130)


def add_options(parser):
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the chart to this file")


def run(options):
    contenders = {
        CALLABLES: lambda: sigmaq_rate({"call": "chores:nothing"}),
        SIMULATED: lambda: sigmaq_rate(0.0),
        CELERY: lambda: celery_rate(filled_beforehand=False),
        DRAINING: lambda: celery_rate(filled_beforehand=True),
        DASK: dask_rate,
    }
    samples = defaultdict(list)
    for _ in range(ROUNDS):
        for name, measure in contenders.items():
            samples[name].append(measure())
    rates = {name: statistics.median(found) for name, found in samples.items()}
    rows = [(n, f"{rates[n]:,.0f}", f"{min(s):,.0f} to {max(s):,.0f}") for n, s in samples.items()]
    table("Throughput", ["system", "tasks a second", f"range of {ROUNDS}"], rows)

    pairs = [(CALLABLES, CELERY), (CALLABLES, DASK), (CALLABLES, DRAINING), (SIMULATED, CELERY)]
    ratios = [(f"{a} ÷ {b}", f"{rates[a] / rates[b]:.1f} ×") for a, b in pairs]
    table("Ratios", ["ratio", "figure"], ratios)
    table("Processor time", ["process", "for each callable"], processor_time())
    if options.plot:
        plot(rates, options.plot)
