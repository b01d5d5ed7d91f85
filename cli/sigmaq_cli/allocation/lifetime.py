"""How long a worker may stay."""

import os
import re
import subprocess
import time

from sigmaq.errors import InputError
from sigmaq.text.seconds import read_seconds, spell_seconds
from sigmaq.text.wording import quote

# The worker leaves this long before Slurm's limit, to stop and report tasks that overrun.
_LEAVING_SECONDS = 60.0
# The margin is at most this fraction of the time left, so a short allocation is still of use.
_LARGEST_MARGIN = 0.1
_ASKING_SECONDS = 10.0
_SLURM_TIME = re.compile(r"(?:([0-9]+)-)?(?:([0-9]+):)?([0-9]+):([0-9]+)")


def worker_lifetime(flag: str | None) -> float | None:
    """Return how many seconds from now the worker may stay, or None for no limit."""
    if flag is None:
        left = _left_in_slurm()
        return left and left - min(_LEAVING_SECONDS, left * _LARGEST_MARGIN)
    if flag.strip().lower() == "none":
        return None
    try:
        seconds = read_seconds(flag)
    except ValueError as rule:
        raise InputError(f"--lifetime is {quote(flag)}, but {rule}") from None
    if not seconds:
        raise InputError("--lifetime is 0, so nothing could run: give a time, or `none` for no end")
    return seconds


def _left_in_slurm() -> float | None:
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if not end.isdecimal() or not int(end):
        job = _own_job()
        return _ask_squeue(job) if job else None
    if (left := int(end) - time.time()) <= 0:
        raise InputError(
            f"by SLURM_JOB_END_TIME this allocation ended {spell_seconds(-left)} ago: "
            "give --lifetime a time, or `none`"
        )
    return left


def _own_job() -> str | None:
    """Return the id under which squeue lists this Slurm job alone, or None outside Slurm.

    One task of an array has the array's own id, for which squeue would list all of its tasks.
    """
    array, task = (os.environ.get(f"SLURM_ARRAY_{part}_ID", "") for part in ("JOB", "TASK"))
    if array.isdecimal() and task.isdecimal():
        return f"{array}_{task}"
    job = os.environ.get("SLURM_JOB_ID", "")
    return job if job.isdecimal() else None


def _ask_squeue(job: str) -> float | None:
    """Return the job's remaining seconds according to squeue, or None if it gives no time.

    This is needed because older releases of Slurm do not put the end in the environment.
    """
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%L"]
    # A user's defaults for squeue, such as SQUEUE_STATES, could filter this job out.
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            command, env=env, capture_output=True, text=True, timeout=_ASKING_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return None
    # A heterogeneous job has a line for each component, and the earliest end is safe for all.
    times = filter(None, map(_SLURM_TIME.fullmatch, answer.stdout.split()))  # This skips UNLIMITED.
    return min(map(_seconds, times), default=None)


def _seconds(slurm_time: re.Match[str]) -> float:
    days, hours, minutes, seconds = map(int, slurm_time.groups("0"))
    return max(1.0, ((days * 24 + hours) * 60 + minutes) * 60 + seconds)
