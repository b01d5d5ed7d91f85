"""The Dockerfile's warm-up, run with no Docker."""

import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

import sigmaq
from tests.harness.processes import clean_env

ROOT = Path(__file__).parents[2]
USE = """
import sigmaq
from sigmaq.planning.warming import warm_up_for_anything
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from tests.library.demanding import draw_demanding
from tests.library.workloads import draw, draw_pipelines

workloads = [make(seed) for make in (draw, draw_pipelines, draw_demanding) for seed in range(6)]
for algorithm in ALGORITHMS:
    warm_up_for_anything(Policy(algorithm))  # as a coordinator does
    for workload in workloads:
        sigmaq.plan(workload, algorithm, time_limit=0.02)
        sigmaq.simulate(workload, algorithm)
        sigmaq.bound(workload)
"""


def kernels():
    """Each as numba names it in its cache."""
    for found in pkgutil.walk_packages(sigmaq.__path__, "sigmaq."):
        for value in vars(importlib.import_module(found.name)).values():
            if is_jitted(value):
                code = value.py_func.__code__
                yield f"{Path(code.co_filename).stem}.{code.co_qualname}-{code.co_firstlineno}"


@pytest.mark.long
def test_the_image_has_every_kernel_compiled(tmp_path):
    (arguments,) = re.findall(r"&& python (.*) \\", (ROOT / "Dockerfile").read_text())
    env = clean_env(NUMBA_CACHE_DIR=str(tmp_path))
    subprocess.run([sys.executable, *shlex.split(arguments)], env=env, cwd=tmp_path, check=True)
    cached = {index.name.rsplit(".", 2)[0] for index in tmp_path.rglob("*.nbi")}
    assert cached == set(kernels())

    compiled = set(tmp_path.rglob("*.nbc"))
    subprocess.run([sys.executable, "-c", USE], env=env, cwd=ROOT, check=True)
    assert set(tmp_path.rglob("*.nbc")) == compiled
