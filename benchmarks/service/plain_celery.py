"""Celery as it is commonly run: prefork, late acknowledgement, and no result backend."""

import os
import sys
import time
from pathlib import Path

import redis
from celery import Celery

from tests.harness.processes import Process, clean_env
from tests.harness.waiting import wait_for

URL = os.environ.get("BENCHMARK_REDIS", "")
PRIORITIES = [0, 3, 6, 9]  # the bands that Celery has on Redis, most urgent first


def make_app(url):
    made = Celery("plain", broker=url, set_as_current=False)
    made.conf.update(
        task_acks_late=True,
        task_ignore_result=True,  # each task notes its own end, which is less work than a backend
    )
    return made


app = make_app(URL or "memory://")
_ends = redis.Redis.from_url(URL) if URL else None


@app.task(name="nothing")
def nothing():
    _ends.incr("done")


@app.task(name="sleep")
def sleep(job, duration):
    time.sleep(duration / float(os.environ["BENCHMARK_SPEED"]))
    _ends.rpush("ends", f"{time.time()} {job}")


def start_worker(deployment, queue, concurrency, prefetch, speed=1.0):
    flags = ["--queues", queue, "--concurrency", concurrency, "--prefetch-multiplier", prefetch]
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--loglevel", "warning"]
    argv = [sys.executable, "-m", "celery", "--app", __name__, "worker", *flags, *quiet]
    env = clean_env(BENCHMARK_REDIS=deployment.redis.url, BENCHMARK_SPEED=str(speed))
    before = _consumers(deployment)
    worker = Process(argv, deployment.folder / "celery.log", env, Path.cwd()).start()
    deployment.own(worker)
    wait_for(lambda: _consumers(deployment) > before, 60)
    return worker


def _consumers(deployment):
    return sum(client["cmd"] == "brpop" for client in deployment.redis.call("CLIENT LIST"))
