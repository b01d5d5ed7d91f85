"""The variables that tell a task's libraries which CPUs and GPUs are its own."""

from collections.abc import Mapping

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.child.identity import THREADS
from sigmaq_workers.gpu_variables import narrowed_to

THREAD_COUNTS = (
    THREADS,
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def environment(of_worker: Mapping[str, str], attempt: Attempt, threads: int) -> dict[str, str]:
    """The worker's variables under the task's. `threads` is for when neither says how many.

    A task's `env` may set its threads, but not its devices, which could be another task's.
    """
    action = attempt.assignment.action
    own = action.get("env", {})
    if "cpus" in action:
        counts = dict.fromkeys(THREAD_COUNTS, _outermost(own) or str(action["cpus"]))
        env = {**of_worker, **counts, **own}
    else:
        env = {**of_worker, **own}
        count = _outermost(env) or str(threads)
        for name in THREAD_COUNTS:
            env.setdefault(name, count)
    if attempt.devices is not None:
        env |= narrowed_to(attempt.devices, of_worker)
    return env


def _outermost(env: Mapping[str, str]) -> str | None:
    """Return the first thread count in OMP_NUM_THREADS, which the other variables must copy."""
    count = env.get(THREADS, "").partition(",")[0].strip()
    return count if count.isdecimal() and int(count) else None
