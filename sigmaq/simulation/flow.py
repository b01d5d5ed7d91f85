"""Flow times: how long each job took from its release. Importing this loads nothing heavy."""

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
    """Over the jobs that have a completion. If none has any weight, all count alike."""
    done = [job for job in jobs if job.name in completion]
    if not done:
        return Flow(0.0, 0.0, 0.0, 0.0)
    flows, weights = [completion[job.name] - job.release for job in done], [j.weight for j in done]
    mean = statistics.fmean(flows, weights if any(weights) else None)
    flows.sort()
    return Flow(mean, statistics.median(flows), flows[math.ceil(0.99 * len(flows)) - 1], flows[-1])
