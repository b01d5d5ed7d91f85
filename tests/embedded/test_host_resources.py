"""A container's limits and the process's affinity count wherever CPUs or memory are counted."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from sigmaq.host_resources import memory_used_fraction, usable_cpus, usable_memory
from tests.harness.processes import SIGMAQ, Process, clean_env, need
from tests.harness.waiting import wait_for


@pytest.fixture
def large_idle_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    memory = SimpleNamespace(total=1 << 40, percent=10.0)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)


@pytest.fixture
def process_in(tmp_path, large_idle_host):
    """Makes a folder like /proc/self, and the cgroup files that it leads to."""

    def make(membership, files, root="/"):
        mount = tmp_path / "mount"
        controllers = membership.split(":")[1]
        system = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw"
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {mount} rw shared:4 - {system}\n"
        )
        for name, content in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{content}\n")
        return tmp_path

    return make


def v1_quota(quota, folder="."):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "root", "files", "cpus"),
    [
        ("0::/", "/", {"cpu.max": "200000 100000", "other/cpu.max": "100000 100000"}, 2),
        ("0::/pod/a", "/", {"pod/a/cpu.max": "max 100000", "pod/cpu.max": "125000 50000"}, 3),
        ("0::/", "/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", "/", {"cpu.max": "max 100000"}, 64),
        ("0::/", "/", {"cpu.max": "9000000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/1f", "/docker/1f", v1_quota(200_000), 2),
        ("3:cpu:/pod/a\n2:cpuset:/", "/", v1_quota(-1, "pod/a") | v1_quota(400_000, "pod"), 4),
        ("3:cpu,cpuacct:/", "/", v1_quota(-1), 64),
    ],
)
def test_a_cpu_quota_counts_at_any_level(process_in, membership, root, files, cpus):
    assert usable_cpus(process_in(membership, files, root)) == cpus


def test_slurms_cpus_count_where_nothing_enforces_them(large_idle_host, monkeypatch, tmp_path):
    assert usable_cpus(tmp_path) == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "6")
    assert usable_cpus(tmp_path) == 6


@pytest.mark.parametrize(
    ("membership", "root", "files"),
    [
        ("0::/job/step", "/", {"job/step/memory.max": "max", "job/memory.max": 7}),
        ("0::/", "/", {"memory.max": 7, "other/memory.max": 3}),
        ("4:cpu,memory:/job\n3:pids:/a", "/", {"job/memory.limit_in_bytes": 7}),
        ("4:memory:/docker/1f", "/docker/1f", {"memory.limit_in_bytes": 7}),
    ],
)
def test_a_memory_limit_counts_at_any_level(process_in, membership, root, files):
    assert usable_memory(process_in(membership, files, root)) == 7


@pytest.mark.parametrize(
    ("membership", "limit", "usage", "prefix"),
    [
        ("0::/pod/a", "memory.max", "memory.current", ""),
        ("4:memory:/pod/a", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
@pytest.mark.parametrize(("cached", "fraction"), [(25, 0.9), (200, 0.55), (470, 0.1)])
def test_memory_is_as_full_as_the_cgroup_without_its_cached_files(
    process_in, membership, limit, usage, prefix, cached, fraction
):
    stat = f"shmem 5\n{prefix}active_file {cached}\n{prefix}inactive_file {cached}"
    files = {f"pod/{limit}": 1000, f"pod/{usage}": 950, "pod/memory.stat": stat}
    assert memory_used_fraction(process_in(membership, files)) == pytest.approx(fraction)


@pytest.mark.long
def test_stacks_and_workers_have_a_machine_for_each_cpu_of_their_affinity(deployment):
    taskset = need(shutil.which("taskset"), "taskset")
    on_one_cpu = [taskset, "-c", str(min(os.sched_getaffinity(0)))]
    folder = deployment.folder

    def start(name, *arguments, **env):
        argv = [*on_one_cpu, *SIGMAQ, name, *arguments]
        return deployment.own(
            Process(argv, folder / f"{name}.log", clean_env(**env), folder).start()
        )

    def machines_of(client):
        script = f"import sigmaq; print([each.machines for each in sigmaq.{client}().clusters()])"
        argv = [*on_one_cpu, sys.executable, "-c", script]
        return subprocess.check_output(argv, env=clean_env(), cwd=folder, text=True, timeout=300)

    assert machines_of("local") == "[1]\n"
    stack = start("up", "--port", "0", "--state", folder / "state")
    wait_for(lambda: "Ready" in stack.output, 300)
    assert machines_of("Client") == "[1]\n"
    stack.terminate()

    url = deployment.start().coordinator.url
    start("worker", "--cluster", "eu", SIGMAQ_URL=url, SIGMAQ_TOKEN=deployment.worker_token("eu"))
    assert wait_for(lambda: deployment.machines("eu"), 60) == 1
