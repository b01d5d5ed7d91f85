"""Clusters as the command line gives them."""

import re
from collections.abc import Sequence
from typing import Any

from sigmaq.errors import InputError
from sigmaq.model import Cluster, Workload, validate
from sigmaq.text.memory import MEMORY_PATTERN
from sigmaq.text.seconds import NUMBER
from sigmaq.text.wording import quote

# A plus sign separates hosts, unless it is the sign of a speed or of an exponent.
_BETWEEN_HOSTS = re.compile(r"(?<=[^eE,])\+")
_COUNT = re.compile(r"([0-9]+) *[xX] *(.*)")
_GPUS = re.compile(r"([0-9]+) *gpus?", re.IGNORECASE)
_FORMS = (
    "NAME=MACHINES, such as eu=8, or NAME=SPEEDS, such as us=2,1,1, or NAME=HOSTS, such as "
    "eu=4x16:64G:2gpus for four hosts of 16 machines"
)


def parse_cluster(text: str) -> Cluster:
    """Read a cluster in the form that --cluster takes.

    `eu=8` is eight machines, and `us=2,1,1` is three machines with those speeds (`us=2,` is one).
    `eu=4x16:64G:2gpus+8` is four hosts with memory and GPUs, and one host without.
    """
    name, _, size = (part.strip() for part in text.rpartition("="))
    hosts = [_host(name, part.strip()) for part in _BETWEEN_HOSTS.split(size)]
    if not name or not all(hosts):
        raise InputError(f"the cluster is {quote(text)}, but must be {_FORMS}")
    if len(hosts) == 1 and len(hosts[0]) == 1:
        return validate(Cluster, {"name": name, **hosts[0]})
    return validate(Cluster, {"name": name, "hosts": hosts})


def _host(cluster: str, text: str) -> dict[str, Any]:
    """Read one host, such as `4x16:64G`, as plain data.

    The result is empty if the text is malformed.
    """
    size, *extras = (part.strip() for part in text.split(":"))
    host: dict[str, Any] = {}
    if counted := _COUNT.fullmatch(size):
        host["count"] = _whole(counted[1])
        size = counted[2]
    for extra in extras:
        if (gpus := _GPUS.fullmatch(extra)) and "gpus" not in host:
            host["gpus"] = _whole(gpus[1])
        # Memory must have a unit, because a bare number could also be a count of GPUs.
        elif re.fullmatch(MEMORY_PATTERN, extra) and extra[-1].isalpha() and "memory" not in host:
            host["memory"] = extra
        else:
            return {}
    numbers = [number.strip() for number in size.removesuffix(",").split(",")]
    if not all(map(NUMBER.fullmatch, numbers)):
        return {}
    if "," in size:
        return host | {"speeds": [float(number) for number in numbers]}
    if not size.lstrip("+-").isdigit():
        raise InputError(
            f"cluster {quote(cluster)}: machines is {size}, but must be a whole number. "
            f"For one machine of that speed, end with a comma: {cluster}={size},"
        )
    return host | {"machines": _whole(size)}


def _whole(digits: str) -> float:
    """Read an integer. One of over 18 digits becomes a float, as `int` refuses very long text."""
    return float(digits) if digits[18:] else int(digits)


def with_clusters(workload: Workload, clusters: Sequence[Cluster]) -> Workload:
    """Add `clusters`, each in place of any that the workload declares under the same name."""
    if not clusters:
        return workload
    given: dict[str, Cluster] = {}
    for cluster in clusters:
        if given.setdefault(cluster.name, cluster) != cluster:
            raise InputError(f"--cluster gives {quote(cluster.name)} twice: keep one")
    merged = {cluster.name: cluster for cluster in workload.clusters} | given
    return Workload(clusters=list(merged.values()), jobs=workload.jobs)
