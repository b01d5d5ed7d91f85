"""No-op calls a second on four machines: sigmaq, Celery, Dramatiq and Dask."""

import signal
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import redis

from benchmarks.service import plain_celery
from benchmarks.service.contest import (
    MACHINES,
    WARM_UP_TASKS,
    Contender,
    hold,
    on_one_site,
    processor_time,
    sigmaq_seconds,
)
from benchmarks.service.rig import dask_client, deployed
from tests.harness.deployment import job, movable
from tests.harness.waiting import wait_for

TASKS = 20_000
CALL = {"call": "chores:nothing"}
TWO_SITES = {"eu": MACHINES // 2, "us": MACHINES // 2}


def pinned_job(tasks):
    half = tasks // 2
    shares = {"eu": tasks - half, "us": half}
    return job(**{site: [CALL] * count for site, count in shares.items() if count})


def movable_job(tasks):
    return movable([CALL] * tasks, list(TWO_SITES))


def start_celery(deployment):
    worker = plain_celery.start_worker(deployment, "celery", MACHINES, prefetch=16)
    app = plain_celery.make_app(deployment.redis.url)

    def send(count):
        with app.producer_or_acquire() as producer:
            for _ in range(count):
                app.send_task("nothing", producer=producer)

    return worker, send


def start_dramatiq(deployment):
    from benchmarks.service import plain_dramatiq

    actor = plain_dramatiq.make_actor(deployment.redis.url)

    def send(count):
        for _ in range(count):
            actor.send()

    return plain_dramatiq.start_worker(deployment, MACHINES), send


def queue_seconds(start, tasks, filled=False):
    """Until a counter in the queue's Redis shows the last task. If the queue is `filled`
    beforehand, sending is left out."""
    with deployed() as deployment:
        counter = redis.Redis.from_url(deployment.start_redis().url)
        worker, send = start(deployment)

        def wait_until_done(count):
            wait_for(lambda: int(counter.get("done") or 0) >= count, 3600, f"{count} tasks")

        send(WARM_UP_TASKS)
        wait_until_done(WARM_UP_TASKS)
        if filled:
            processes = [psutil.Process(worker.pid), *worker.descendants()]
            _signal(processes, signal.SIGSTOP)
            send(tasks)
            began = time.perf_counter()
            _signal(processes, signal.SIGCONT)
        else:
            began = time.perf_counter()
            send(tasks)
        wait_until_done(WARM_UP_TASKS + tasks)
        seconds = time.perf_counter() - began
        worker.terminate()
        return seconds


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # a helper that ended after the worker had started
            process.send_signal(number)


def dask_seconds(tasks):
    from distributed import wait

    with dask_client(MACHINES) as client:
        wait(client.map(_nothing, range(WARM_UP_TASKS), pure=False))
        began = time.perf_counter()
        wait(client.map(_nothing, range(tasks), pure=False))
        return time.perf_counter() - began


def _nothing(_):
    pass


_celery = partial(queue_seconds, start_celery)
_dramatiq = partial(queue_seconds, start_dramatiq)
_FILLED = "queue filled beforehand"
CONTENDERS = {
    "sigmaq": on_one_site("sigmaq, callables", CALL),
    "simulated": on_one_site("sigmaq, simulated", 0.0),
    "pinned": Contender(
        "sigmaq, pinned to two sites", partial(sigmaq_seconds, pinned_job, **TWO_SITES)
    ),
    "movable": Contender(
        "sigmaq, movable between two sites", partial(sigmaq_seconds, movable_job, **TWO_SITES)
    ),
    "celery": Contender("Celery", _celery),
    "celery-filled": Contender(f"Celery, {_FILLED}", partial(_celery, filled=True)),
    "dramatiq": Contender("Dramatiq", _dramatiq, "dramatiq"),
    "dramatiq-filled": Contender(
        f"Dramatiq, {_FILLED}", partial(_dramatiq, filled=True), "dramatiq"
    ),
    "dask": Contender("Dask", dask_seconds, "distributed"),
}
PEERS = ["celery", "celery-filled", "dramatiq", "dramatiq-filled", "dask"]
RATIOS = [*(("sigmaq", peer) for peer in PEERS), ("simulated", "celery"), ("movable", "pinned")]


def plot(rates, tasks, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 1.1 + 0.3 * len(rates)), layout="constrained")
    axes, names = figure.subplots(), sorted(rates, key=rates.get)
    labels = [CONTENDERS[name].label for name in names]
    colours = ["#9aa4b2" if name in PEERS else "#2f6fde" for name in names]
    axes.bar_label(axes.barh(labels, [rates[n] for n in names], color=colours), fmt=" {:,.0f}")
    axes.set_xlabel(f"tasks a second ({tasks:,} no-op tasks, {MACHINES} machines)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.1)
    figure.savefig(path, dpi=130)


def add_options(parser):
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the chart to this file")


def run(options):
    tasks = options.tasks or TASKS
    rates = hold("Throughput", CONTENDERS, RATIOS, tasks, options)
    if "sigmaq" in rates:
        processor_time(CALL, tasks)
    if options.plot:
        plot(rates, tasks, options.plot)
