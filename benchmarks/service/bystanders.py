"""What each kind of heavy request costs another token's empty task, and the servers."""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psutil

import sigmaq
from benchmarks.report import check, table
from benchmarks.service.heavy_requests import CASES
from benchmarks.service.rig import deployed

HEADERS = [
    "request",
    "took",
    "bystander: tries",
    "median",
    "worst",
    "coordinator's growth",
    "of which kept",
    "its CPU",
    "Redis's peak",
]
_SAMPLING_SECONDS = 0.02
_PAUSE_SECONDS = 0.1  # between the bystander's tasks


def add_options(group):
    group.add_argument("--case", action="append", choices=CASES, help="run only this; repeatable")


def _stand_by(url, token, channel):
    """Run one empty task after another. In its own process, only the service can slow it."""
    waits = []
    with sigmaq.Client(url, token) as client:
        empty = {"name": "bystander", "subjobs": [{"cluster": "eu", "tasks": [0.0]}]}
        client.wait(client.submit(empty))
        channel.send("ready")
        while not channel.poll(_PAUSE_SECONDS):
            began = time.perf_counter()
            client.wait(client.submit(empty))
            waits.append(time.perf_counter() - began)
    channel.send(sorted(waits))


@contextmanager
def _bystander(deployment):
    """Gives a list that holds the bystander's waits once the block has ended."""
    token = deployment.post("/v1/tokens", {"name": "bystander", "role": "user"})["token"]
    processes = multiprocessing.get_context("spawn")
    ours, theirs = processes.Pipe()
    process = processes.Process(target=_stand_by, args=(deployment.coordinator.url, token, theirs))
    process.start()
    theirs.close()
    waits = []
    with closing(ours):
        try:
            ours.recv()
            yield waits
            ours.send("stop")
            waits += ours.recv()
        finally:
            process.kill()
            process.join()


def _peaks_during(action, processes):
    """Each process's largest resident size, in bytes."""
    peaks = [0] * len(processes)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(action)
        while not running.done():
            sizes = [each.memory_info().rss for each in processes]
            peaks = list(map(max, peaks, sizes))
            time.sleep(_SAMPLING_SECONDS)
        running.result()
    return peaks


def measure(name):
    """A case is a generator that prepares, yields, and then makes its heavy request."""
    with deployed() as deployment, closing(CASES[name](deployment)) as case:
        next(case)
        coordinator = psutil.Process(deployment.coordinator.pid)
        with _bystander(deployment) as waits:
            before, cpu = coordinator.memory_info().rss, sum(coordinator.cpu_times()[:2])
            began = time.perf_counter()
            servers = [coordinator, psutil.Process(deployment.redis.pid)]
            peak, redis = _peaks_during(lambda: next(case, None), servers)
            took = time.perf_counter() - began
            cpu = sum(coordinator.cpu_times()[:2]) - cpu
            kept = coordinator.memory_info().rss - before
    check(bool(waits), f"the bystander ran no task beside {name}")
    return [
        name,
        f"{took:.1f} s",
        len(waits),
        f"{waits[len(waits) // 2]:.3f} s",
        f"{waits[-1]:.2f} s",
        *(f"{size / 1e6:,.0f} MB" for size in (peak - before, kept)),
        f"{cpu / took:.0%}",
        f"{redis / 1e6:,.0f} MB",
    ]


def run(options):
    table("Beside one heavy request", HEADERS, map(measure, options.case or CASES))
