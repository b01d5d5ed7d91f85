"""Naming a task in output: `eu/3`, or `eu/1.3` with its subjob if that could be ambiguous."""

from functools import cached_property

from sigmaq.client.api import Api, Document


class Labels:
    """Returns the label of an attempt or a result of one job."""

    def __init__(self, api: Api, job: int) -> None:
        self._api = api
        self._job = job

    def __call__(self, task: Document) -> str:
        subjob = f"{task['subjob']}." if task.get("subjob") and self._may_share_a_cluster else ""
        return f"{task['cluster']}/{subjob}{task['task']}"

    @cached_property
    def _may_share_a_cluster(self) -> bool:
        subjobs = self._api.get(f"/v1/jobs/{self._job}")["subjobs"]
        return any(subjob["any_of"] for subjob in subjobs)
