"""What `sigmaq worker` takes its memory, GPUs and lifetime to be."""

import os
import time

import psutil
import pytest

from sigmaq import InputError
from sigmaq.formats import parse_cluster
from sigmaq_cli.allocation.gpus import worker_gpus
from sigmaq_cli.allocation.lifetime import worker_lifetime
from sigmaq_cli.allocation.memory import worker_memory
from sigmaq_cli.stack.hosts import waves
from sigmaq_workers.gpu_variables import VARIABLES, narrowed_to


@pytest.fixture(autouse=True)
def given(monkeypatch, tmp_path):
    """Sets variables, on a host with no batch system and no programs."""
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in VARIABLES:
            monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", str(tmp_path))

    def give(**variables):
        for name, value in variables.items():
            if value is not None:
                monkeypatch.setenv(name, str(value))

    return give


def program(path, prints):
    path.write_text(f"#!/bin/sh\nprintf '{prints}'\n")
    path.chmod(0o755)


def test_memory_is_the_flags_or_else_the_least_that_is_given(given):
    assert 0 < worker_memory(None) <= psutil.virtual_memory().total >> 20
    whole = worker_memory(None)
    given(SLURM_MEM_PER_NODE=0)
    assert worker_memory(None) == whole
    given(SLURM_MEM_PER_CPU=50, SLURM_CPUS_ON_NODE=4)
    assert worker_memory(None) == 200
    given(SLURM_MEM_PER_NODE=128)
    assert [worker_memory(flag) for flag in (None, "1.5G", "none")] == [128, 1536, None]
    with pytest.raises(InputError, match='--memory is "lots", but must be MiB'):
        worker_memory("lots")


@pytest.mark.parametrize(
    ("flag", "visible", "devices"),
    [
        (None, "0,1", None),
        ("2", None, ["2"]),
        ("0-2, 7,", None, ["0", "1", "2", "7"]),
        ("GPU-8f6c-12,MIG-GPU-41/1/0", None, ["GPU-8f6c-12", "MIG-GPU-41/1/0"]),
        ("0,1", "4,5", ["4", "5"]),
        ("5", "4,5", ["5"]),
        ("1", "GPU-a,GPU-b", ["GPU-b"]),
        ("1,2", "1,2", ["1", "2"]),
        ("0,1", "", ["0", "1"]),
        ("all", "4,5,-1,6", ["4", "5"]),
        ("all", "NoDevFiles", []),
        ("none", "4,5", []),
    ],
)
def test_gpus_are_named_devices(given, flag, visible, devices):
    given(CUDA_VISIBLE_DEVICES=visible)
    assert worker_gpus(flag) == devices


@pytest.mark.parametrize(
    ("flag", "visible", "error"),
    [
        ("0,1,00", None, "names 0 twice"),
        ("0-2,1", None, "names 1 twice"),
        ("0 1", None, "such as 0,1"),
        ("-1", None, "such as 0,1"),
        ("3-1", None, "such as 0,1"),
        ("0,1,2", "4,5", "not this worker's to use"),
        ("1", "1,2", "could mean 1 or 2"),
        ("all", None, "nvidia-smi lists none"),
    ],
)
def test_gpus_that_could_be_shared_or_mistaken_are_refused(given, flag, visible, error):
    given(CUDA_VISIBLE_DEVICES=visible)
    with pytest.raises(InputError, match=error):
        worker_gpus(flag)


def test_all_gpus_are_the_hosts_unless_slurm_gave_none(given, tmp_path):
    program(tmp_path / "nvidia-smi", r"GPU-a\nGPU-b\n")
    assert worker_gpus("all") == ["GPU-a", "GPU-b"]
    given(SLURM_JOB_ID=12)
    assert worker_gpus("all") == []


CUDA, HIP, ORDINAL, ROCR, ZE = VARIABLES


@pytest.mark.parametrize(
    ("of_worker", "devices", "of_task"),
    [
        ({ROCR: "2,3"}, ["2", "3"], {ROCR: "3"}),
        ({HIP: "2,3"}, ["2", "3"], {HIP: "3"}),
        ({ORDINAL: "2,3"}, ["2", "3"], {ORDINAL: "3"}),
        ({ZE: "0.0,0.1"}, ["0.0", "0.1"], {ZE: "0.1"}),
        ({CUDA: "NoDevFiles", ZE: "2,3"}, ["2", "3"], {ZE: "3"}),
        ({ROCR: "4,5", HIP: "0,1"}, ["0", "1"], {HIP: "1"}),
        ({CUDA: "0,1", ROCR: "0,1", ZE: "0,1"}, ["0", "1"], {CUDA: "1", ZE: "1"}),
    ],
)
def test_any_makers_gpus_are_found_and_given_out(given, of_worker, devices, of_task):
    given(SLURM_JOB_ID=12, **of_worker)
    assert worker_gpus("all") == devices
    assert narrowed_to(devices[1:], os.environ) == of_task
    given(**narrowed_to([], os.environ))
    assert worker_gpus("all") == []
    assert os.environ.get(ZE) != ""  # Intel's runtime would then show every device.


def test_a_task_of_an_array_reads_its_own_time_left(given, tmp_path):
    (tmp_path / "squeue").write_text(
        '#!/bin/sh\n[ "$SQUEUE_STATES" = PD ] && exit\n'
        'case "$*" in *=12_3\\ *) echo 20:00;; *) echo 4:00:00; echo 1:00; echo 20:00;; esac\n'
    )
    (tmp_path / "squeue").chmod(0o755)
    given(SLURM_JOB_ID=12, SLURM_ARRAY_JOB_ID=12, SLURM_ARRAY_TASK_ID=3, SQUEUE_STATES="PD")
    assert worker_lifetime(None) == 19 * 60


def test_the_lifetime_ends_a_little_before_slurms(given, tmp_path):
    assert worker_lifetime(None) is None
    given(SLURM_JOB_ID=12)
    for printed, lifetime in [("UNLIMITED", None), ("1-02:00:00", 93_540), ("1:40", 90)]:
        program(tmp_path / "squeue", printed + r"\n")
        assert worker_lifetime(None) == lifetime
    given(SLURM_JOB_END_TIME=int(time.time()) + 3600)
    assert worker_lifetime(None) == pytest.approx(3540, abs=20)
    given(SLURM_JOB_END_TIME=int(time.time()) - 60)
    assert [worker_lifetime(flag) for flag in ("2h", "none")] == [7200, None]
    with pytest.raises(InputError, match="this allocation ended 1m"):
        worker_lifetime(None)


@pytest.mark.parametrize("variable", [CUDA, ROCR])
def test_no_two_hosts_of_an_embedded_stack_share_a_gpu(given, variable):
    given(**{variable: "4,5,6"})
    clusters = [parse_cluster("eu=2x4:2gpus+1"), parse_cluster("us=3")]
    found = waves(clusters, {}, modelled=True)
    devices = [[worker.env[variable] for worker in wave.workers] for wave in found]
    assert devices == [["4,5", "6,pretend-0", ""], [""]]
    assert [wave.machines for wave in found] == [11, 12]
