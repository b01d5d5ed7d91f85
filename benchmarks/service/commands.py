"""Commands that do nothing, on four machines: sigmaq, xargs and HyperQueue."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.measuring import ROOT, timed
from benchmarks.report import check
from benchmarks.service.contest import (
    MACHINES,
    WARM_UP_TASKS,
    Contender,
    hold,
    on_one_site,
    processor_time,
)
from tests.harness.processes import clean_env

TASKS = 12_000
PROGRAM = shutil.which("true")  # given an argument, it would also load the locale
COMMAND = {"command": [PROGRAM]}
# HyperQueue's server listens on every interface, and is reached by the host's name.
LOOPBACK_ONLY = [
    *("unshare", "--map-root-user", "--net", "--uts"),
    *("sh", "-c", 'ip link set lo up && hostname localhost && exec "$@"', "sh"),
]


def output_of(name, argv, given=""):
    done = subprocess.run(
        argv, input=given, env=clean_env(), cwd=ROOT, capture_output=True, text=True
    )
    check(done.returncode == 0, f"{name} exited with {done.returncode}: {done.stderr}")
    return done.stdout


def xargs_seconds(tasks):
    argv = ["xargs", f"-P{MACHINES}", "-I{}", PROGRAM]  # a start for each line, with no argument
    output_of("xargs", argv, "task\n" * WARM_UP_TASKS)
    return timed(output_of, "xargs", argv, "task\n" * tasks).seconds


def hyperqueue_seconds(layout, tasks):
    check(shutil.which("unshare") is not None, "HyperQueue is run under Linux's `unshare`")
    script = [sys.executable, "-m", "benchmarks.service.plain_hyperqueue"]
    with tempfile.TemporaryDirectory() as folder:
        arguments = map(str, [folder, PROGRAM, tasks, WARM_UP_TASKS, MACHINES, layout])
        printed = output_of("HyperQueue", [*LOOPBACK_ONLY, *script, *arguments])
    return float(printed.split()[-1])


CONTENDERS = {
    "sigmaq": on_one_site("sigmaq", COMMAND),
    "xargs": Contender(f"xargs -P{MACHINES}", xargs_seconds),
    "hyperqueue": Contender(
        "HyperQueue, a worker for each CPU", partial(hyperqueue_seconds, "spread"), "hyperqueue"
    ),
    "hyperqueue-plain": Contender(
        "HyperQueue, one worker", partial(hyperqueue_seconds, "together"), "hyperqueue"
    ),
}
RATIOS = [("sigmaq", name) for name in CONTENDERS if name != "sigmaq"]


def run(options):
    tasks = options.tasks or TASKS
    if "sigmaq" in hold("Commands", CONTENDERS, RATIOS, tasks, options):
        processor_time(COMMAND, tasks)
