"""What the service's benchmarks share."""

import json
import logging
import statistics
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.report import check
from tests.harness.deployment import Deployment
from tests.harness.processes import SIGMAQ
from tests.harness.waiting import wait_for

DEFAULT_LEASE = 10


@contextmanager
def deployed(database=None, lease=DEFAULT_LEASE, link="redis"):
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Deployment(Path(folder), database, lease, link)) as deployment,
    ):
        yield deployment


@contextmanager
def dask_client(machines):
    """Of single-threaded worker processes."""
    from distributed import Client, LocalCluster

    shape = {"n_workers": machines, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(**shape, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def seconds_to_record(deployment, *jobs):
    """From before the request until SQL says that the last job has succeeded."""
    began = time.perf_counter()
    last = deployment.submit(*jobs)[-1]
    deployment.wait_for_state(last, "succeeded", 3600)
    return time.perf_counter() - began


def sigmaq_run(path, *flags):
    """The report of `sigmaq run`."""
    command = [*SIGMAQ, "run", path, *map(str, flags), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    check(done.returncode == 0, f"`sigmaq run` exited with {done.returncode}: {done.stderr}")
    return json.loads(done.stdout)


def wait_until_calm(process):
    """Until a psutil process has stopped planning. Recording a backlog's ends takes some time."""
    wait_for(lambda: process.cpu_percent(1.0) < 40, 120, "the coordinator to stop planning")


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def percentile(values, share):
    return statistics.quantiles(values, n=100, method="inclusive")[round(100 * share) - 1]
