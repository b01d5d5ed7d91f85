"""Loading the planner's kernels before they are needed, by planning small samples."""

import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress

from sigmaq.backlog.arrivals import LEAST_SUBMISSIONS
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.kernels.compiling import announcing
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.planning.deciding import decide
from sigmaq.planning.forecast import forecast
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.warming import load_solver, sample_problem


def warm_up(
    policy: Policy, announce: Callable[[], object] | None = None, pipelines: bool = False
) -> None:
    """Load the policy's kernels, and those for `pipelines` if asked.

    `announce` is called first if any has to be compiled.
    """
    with announcing(announce):
        load_solver(policy.algorithm, offline=False)
        problem = sample_problem(releases=True)
        forecast(problem.instance, problem.measures, problem.measures.members, None)
        if policy.reserves:
            decide(_small_stream(policy), policy)
        if pipelines:
            load_solver(policy.algorithm, offline=False, pipelines=True)


def warm_up_for_anything(policy: Policy, announce: Callable[[], object] = lambda: None) -> None:
    """Load every kernel that the policy may need, so that no job waits for the compiler.

    If any must be compiled, a second process compiles those for movable and wide tasks.
    """
    with ExitStack() as helper:

        def share_the_work() -> None:
            announce()
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                helper.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))

        warm_up(policy, share_the_work)
    with announcing(announce):
        load_solver(policy.algorithm, offline=False, pipelines=True)
        warm_up_for_shapes(policy)


def warm_up_for_shapes(policy: Policy) -> None:
    """Load the kernels for movable and wide tasks."""
    for chained in (False, True):
        _ = decide(_small_stream(policy, Shape(cpus=2), chained), policy).lower_bound


def _small_stream(policy: Policy, shape: Shape = PLAIN, chained: bool = False) -> Snapshot:
    backlog = Backlog(policy)
    backlog.set_machines("any", {0: 1.0, 1: 1.0}, online=True)
    for key in range(LEAST_SUBMISSIONS):
        subjob = NewSubjob(key=key, sites=("any",), release=key, durations=[1.0], shape=shape)
        parents = [key - 1] if chained and key else []
        job = NewJob(key, key, weight=1.0, submitted=key, release=key, due=None, subjobs=[subjob])
        backlog.add([job._replace(parents=parents)])
    return backlog.snapshot(float(LEAST_SUBMISSIONS))


if __name__ == "__main__":
    warm_up_for_shapes(Policy("fifo"))
