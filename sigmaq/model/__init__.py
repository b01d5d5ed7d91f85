"""What users describe, and the rules that it must keep."""

from sigmaq.model.workload import Cluster, Job, Subjob, Task, Workload, history_label, validate

__all__ = ["Cluster", "Job", "Subjob", "Task", "Workload", "history_label", "validate"]
