"""Dramatiq at its quickest: no middleware or results, a deep prefetch, and short idle sleeps."""

import os
import sys
from pathlib import Path

import dramatiq
import redis
from dramatiq.brokers.redis import RedisBroker

from tests.harness.processes import Process, clean_env
from tests.harness.waiting import wait_for

URL = os.environ.get("BENCHMARK_REDIS", "")
# It polls. By default a process holds two messages for each thread, sleeps for at least 5 ms
# whenever it holds that many, and sleeps for up to a second when idle.
TUNING = {"dramatiq_queue_prefetch": "1024", "dramatiq_worker_timeout": "20"}
_READY = "Worker process is ready"


def make_actor(url):
    ends = redis.Redis.from_url(url)

    @dramatiq.actor(broker=RedisBroker(url=url, middleware=[]))
    def nothing():
        ends.incr("done")

    return nothing


broker = make_actor(URL).broker if URL else None


def start_worker(deployment, processes):
    shape = ["--processes", processes, "--threads", 1]
    argv = [sys.executable, "-m", "dramatiq", f"{__name__}:broker", *shape]
    env = clean_env(BENCHMARK_REDIS=deployment.redis.url, **TUNING)
    worker = Process(argv, deployment.folder / "dramatiq.log", env, Path.cwd()).start()
    deployment.own(worker)
    wait_for(lambda: worker.output.count(_READY) == processes, 60, "Dramatiq's processes")
    return worker
