"""Statistics of jobs' completion times. This file loads no numba or numpy."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from sigmaq.model import Job


class Flow(NamedTuple):
    weighted_mean_flow: float
    median_flow: float
    p99_flow: float
    max_flow: float


def flow_statistics(jobs: Sequence["Job"], completion: Mapping[str, float]) -> Flow:
    """Summarise the completed jobs' flow times. If none has any weight, all count alike."""
    done = [job for job in jobs if job.name in completion]
    if not done:
        return Flow(0.0, 0.0, 0.0, 0.0)
    flows, weights = [completion[job.name] - job.release for job in done], [j.weight for j in done]
    mean = statistics.fmean(flows, weights if any(weights) else None)
    flows.sort()
    return Flow(mean, statistics.median(flows), flows[math.ceil(0.99 * len(flows)) - 1], flows[-1])


def costs(jobs: Sequence["Job"], completion: Mapping[str, float]) -> tuple[float, float | None]:
    """Return the objective and the weighted lateness of the completed jobs."""
    done = [(job, completion[job.name]) for job in jobs if job.name in completion]
    late = [job.weight * max(end - job.due, 0.0) for job, end in done if job.due is not None]
    objective = math.fsum(job.weight * max(end, job.due or 0.0) for job, end in done)
    return objective, math.fsum(late) if late else None
