"""Which of a workload's own clusters can hold each of its tasks."""

from collections.abc import Sequence

from sigmaq.errors import InputError
from sigmaq.model.cluster import Cluster, capacities_of
from sigmaq.model.shapes import PLAIN, Capacity, Shape, one_of_each_size
from sigmaq.model.subjob import Part, Sites, Subjob, parts_of, spell_sites
from sigmaq.model.workload import Job, Workload
from sigmaq.text.memory import spell_beside
from sigmaq.text.wording import counted, quote


class Room:
    """Finds the declared clusters that have a host large enough for a task.

    This is for plans and simulations, in which no host joins later, so a task that fits none would
    wait for ever.
    """

    def __init__(self, clusters: Sequence[Cluster]) -> None:
        self._hosts = {
            cluster.name: one_of_each_size(capacities_of(cluster)) for cluster in clusters
        }
        self._found: dict[tuple[Sites, Shape], tuple[str, ...]] = {}

    def sites(self, job: Job, subjob: Subjob, part: Part) -> tuple[str, ...]:
        """The subjob's sites that can hold the part's tasks. Raises InputError if none can."""
        key = subjob.sites, part.shape
        if key not in self._found:
            self._found[key] = tuple(
                site
                for site in subjob.sites or self._hosts
                if any(host.holds(part.shape) for host in self._hosts[site])
            )
        if not self._found[key]:
            raise InputError(self._refusal(job, subjob, part))
        return self._found[key]

    def _refusal(self, job: Job, subjob: Subjob, part: Part) -> str:
        task = f"job {quote(job.name)}: task {part.tasks[0]} of subjob {job.subjobs.index(subjob)}"
        hosts = [host for site in subjob.sites or self._hosts for host in self._hosts[site]]
        if not hosts:
            return (
                f"{task} may run at any cluster, but none is declared.\n"
                "Declare one under `clusters`, or with --cluster NAME=MACHINES."
            )
        return (
            f"{task} needs {part.shape}, but fits no host at {spell_sites(subjob.sites)}: "
            f"{_shortfall(part.shape, hosts)}.\n"
            "Ask for less, allow another cluster with `any_of`, or declare a larger host under "
            "the cluster's `hosts`."
        )


def require_room(workload: Workload) -> None:
    """Raise InputError for an unknown cluster, or a task that fits no host at any of its sites."""
    workload.require_clusters()
    room = Room(workload.clusters)
    for job in workload.jobs:
        for subjob in job.subjobs:
            for part in parts_of(subjob):
                if part.shape != PLAIN or subjob.cluster is None:
                    room.sites(job, subjob, part)


def _shortfall(shape: Shape, hosts: list[Capacity]) -> str:
    """Say which resource even the largest host lacks for a task of this shape."""
    if shape.cpus > (machines := max(len(host.machines) for host in hosts)):
        return f"the largest has {counted(machines, 'machine')}"
    if shape.memory > (memory := max(host.memory for host in hosts)):
        return f"the largest has {spell_beside(int(memory), shape.memory)}"
    if shape.gpus > (gpus := max(host.gpus for host in hosts)):
        return f"the largest has {counted(gpus, 'GPU')}" if gpus else "none has a GPU"
    return "none has all of that at once"
