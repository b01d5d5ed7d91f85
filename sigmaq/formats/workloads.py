import sys
from pathlib import Path

from sigmaq.formats.json_text import read_json
from sigmaq.model import Cluster, Workload, validate


def parse_workload(data: object) -> Workload:
    return validate(Workload, data)


def parse_json_workload(body: bytes) -> Workload:
    return parse_workload(read_json(body.decode()))


def load(path: str | Path, clusters: list[Cluster] | None = None) -> Workload:
    text = sys.stdin.read() if str(path) == "-" else Path(path).read_text()
    if text.lstrip().startswith("{"):
        workload = parse_workload(read_json(text))
    else:
        import yaml

        workload = parse_workload(yaml.safe_load(text))
    merged = {cluster.name: cluster for cluster in [*workload.clusters, *(clusters or [])]}
    return Workload(clusters=list(merged.values()), jobs=workload.jobs)
