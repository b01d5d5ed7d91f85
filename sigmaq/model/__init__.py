"""What users describe, and the rules that it must keep."""

from sigmaq.model.base import validate
from sigmaq.model.cluster import Cluster, Host
from sigmaq.model.subjob import Subjob
from sigmaq.model.task import Task, history_label
from sigmaq.model.workload import Job, Workload

__all__ = ["Cluster", "Host", "Job", "Subjob", "Task", "Workload", "history_label", "validate"]
