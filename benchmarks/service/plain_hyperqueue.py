"""Times HyperQueue, as a script: FOLDER PROGRAM TASKS WARM_UP_TASKS MACHINES spread|together.

The last line that it prints is the seconds. HyperQueue starts each task with a full `fork` of its
worker's process, so this file imports nothing of sigmaq's.
"""

import multiprocessing
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from hyperqueue import Job
from hyperqueue.cluster import LocalCluster, WorkerConfig

_SERVER_LINK = "hq-current"  # in a cluster's folder: its workers follow this to their server
_START_SECONDS = 60
_POLL_SECONDS = 0.02  # as for the other contenders


class _GlanceError(Exception):
    """Carries the jobs' progress out of `wait_for_jobs`, which would sleep for a second."""


def together(folder, machines):
    """As the package does it: the server and one worker are threads of the client."""
    return LocalCluster(folder, WorkerConfig(cores=machines))


@contextmanager
def spread(folder, machines):
    """A worker starts one task at a time, so each CPU has a worker, in a small process."""
    context = multiprocessing.get_context("spawn")
    joined = context.Barrier(machines + 1)
    with LocalCluster(folder) as cluster:
        server = Path(cluster.cluster.server_dir, _SERVER_LINK).resolve()
        try:
            for _ in range(machines):
                context.Process(target=_work, args=(folder, server, joined)).start()
            joined.wait(_START_SECONDS)
            yield cluster
        finally:
            for worker in multiprocessing.active_children():
                worker.kill()  # it outlives SIGTERM


def _work(folder, server, joined):
    """The package makes workers only for a cluster of its own, whose server is left idle."""
    cluster = LocalCluster(tempfile.mkdtemp(dir=folder))
    link = Path(cluster.cluster.server_dir, _SERVER_LINK)
    link.unlink()
    link.symlink_to(server)
    cluster.start_worker(WorkerConfig(cores=1))
    joined.wait(_START_SECONDS)
    multiprocessing.parent_process().join()


def seconds_to_finish(client, program, tasks):
    job = Job()
    for _ in range(tasks):
        job.program([program], stdout=None, stderr=None)
    began = time.perf_counter()
    job_id = client.submit(job).id
    while not (progress := _progress(client, job_id))["completed"]:
        time.sleep(_POLL_SECONDS)
    if progress["finished"] != tasks:
        sys.exit(f"not every task succeeded: {progress}")
    return time.perf_counter() - began


def _progress(client, job_id):
    def leave(jobs):
        raise _GlanceError(jobs[job_id])

    try:
        client.connection.wait_for_jobs([job_id], leave)
    except _GlanceError as glance:
        return glance.args[0]


def main(folder, program, tasks, warm_up_tasks, machines, layout):
    start = {"spread": spread, "together": together}[layout]
    with start(folder, int(machines)) as cluster:
        client = cluster.client()
        seconds_to_finish(client, program, int(warm_up_tasks))
        seconds = seconds_to_finish(client, program, int(tasks))
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
