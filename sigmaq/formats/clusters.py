"""Clusters as the command line gives them."""

from collections.abc import Sequence

from sigmaq.errors import InputError
from sigmaq.model import Cluster, Workload, validate
from sigmaq.text.seconds import NUMBER
from sigmaq.text.wording import quote


def parse_cluster(text: str) -> Cluster:
    """Read `eu=8` as eight machines, and `us=2,1,1` as three speeds (`us=2,` as one)."""
    name, _, size = (part.strip() for part in text.rpartition("="))
    numbers = [number.strip() for number in size.removesuffix(",").split(",")]
    if not name or not all(map(NUMBER.fullmatch, numbers)):
        raise InputError(
            f"the cluster is {quote(text)}, but must be NAME=MACHINES, such as eu=8, "
            "or NAME=SPEEDS, such as us=2,1,1"
        )
    if "," in size:
        return Cluster(name=name, speeds=[float(number) for number in numbers])
    if not size.lstrip("+-").isdigit():
        raise InputError(
            f"cluster {quote(name)}: machines is {size}, but must be a whole number. "
            f"For one machine of that speed, end with a comma: {name}={size},"
        )
    return validate(Cluster, {"name": name, "machines": float(size) if size[18:] else int(size)})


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
