"""Reading workloads: from files, request bodies and plain data."""

from sigmaq.formats.clusters import parse_cluster
from sigmaq.formats.workloads import load, parse_json_workload, parse_workload
from sigmaq.text.seconds import parse_seconds

__all__ = ["load", "parse_cluster", "parse_json_workload", "parse_seconds", "parse_workload"]
