"""The example batch script, in the environment that Slurm would give it."""

import os
import sys
import time
from pathlib import Path

import pytest

import sigmaq
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import Process, clean_env
from tests.harness.waiting import wait_for

SCRIPT = Path(__file__).parents[2] / "examples" / "slurm-worker.sbatch"


@pytest.mark.long
def test_it_runs_what_fits_its_allocation_and_then_leaves(deployment):
    deployment.start()
    show = {"command": 'echo "$CUDA_VISIBLE_DEVICES $OMP_NUM_THREADS"', "cpus": 3, "gpus": 2}
    fitting, *others = deployment.submit(
        job("fits", eu=[show | {"memory": "200M", "duration": 1}]),
        job("too long", eu=[3600]),
        job("too large", eu=[{"duration": 1, "memory": "2G"}]),
        clusters=[{"name": "eu", "machines": 4}],
    )
    site = {"name": "eu", "role": "worker", "cluster": "eu"}
    env = clean_env(
        PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        SIGMAQ_URL=deployment.coordinator.url,
        SIGMAQ_TOKEN=deployment.post("/v1/tokens", site)["token"],
        SIGMAQ_IDLE_TIMEOUT="5s",
        SLURM_JOB_ID="41",
        SLURM_JOB_END_TIME=str(int(time.time()) + 3600),
        SLURM_CPUS_ON_NODE="4",
        SLURM_MEM_PER_NODE="1024",
        SLURMD_NODENAME="node",
        CUDA_VISIBLE_DEVICES="4,6",
    )
    log = deployment.folder / "slurm.out"
    with sigmaq.Client(deployment.coordinator.url, TOKEN) as client:
        queued = client.executor(on="eu").submit(lambda: 6 * 7)
        wait_for(lambda: deployment.value("SELECT count(*) FROM job_status") == 4)
        worker = deployment.own(Process(["sh", SCRIPT, "eu"], log, env, deployment.folder).start())
        assert queued.result(120) == 42
    wait_for(lambda: not worker.running, 120, "the worker to leave")
    assert worker.popen.returncode == 0, worker.output
    (attempt,) = deployment.get(f"/v1/jobs/{fitting}/attempts", output=True)["attempts"]
    assert (attempt["worker"], attempt["stdout"]) == ("node-41", "4,6 3\n")
    assert [deployment.attempts(each) for each in others] == [[], []]
