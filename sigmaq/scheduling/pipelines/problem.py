"""An instance with its dependencies, and the paths and groups that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import NEGLIGIBLE, Measures, measure
from sigmaq.scheduling.pipelines.graph import Edges, Graph, graph_of
from sigmaq.scheduling.pipelines.grouping import groups, owners


@dataclass(frozen=True, eq=False)
class Pipelines:
    """A job may have no subjobs. It then ends with its running tasks and its parents."""

    instance: Instance
    edges: Edges
    busy_for: Floats  # by job: when its running tasks end

    @cached_property
    def graph(self) -> Graph:
        return graph_of(self.edges, len(self.instance.weight))

    @cached_property
    def measures(self) -> Measures:
        return measure(self.instance)

    @cached_property
    def alone(self) -> Floats:
        """By subjob: the least time that it takes."""
        instance, measures = self.instance, self.measures
        top_speed = instance.speed[measures.fastest[instance.first_machine[instance.cluster]]]
        return np.maximum(measures.solo, instance.duration[instance.first_task[:-1]] / top_speed)

    @cached_property
    def length(self) -> Floats:
        """By job: the least time from its parents' end to its own."""
        return greatest(self.instance.job, self.alone, len(self.busy_for))

    @cached_property
    def earliest(self) -> Floats:
        """By job: no schedule ends it sooner."""
        own = measure(self.instance._replace(due=self.busy_for)).floor
        return self.graph.down(own, self.length[self.graph.child])

    @cached_property
    def load(self) -> Floats:
        """By job, over all its clusters."""
        return totals(self.instance.job, self.measures.load, len(self.busy_for))

    @cached_property
    def owner(self) -> Ints:
        return owners(self.graph, self.instance.weight)

    @cached_property
    def promise(self) -> Floats:
        """By job: the most weight for load of an owner at or below it."""
        owned = totals(self.owner, self.load, len(self.owner))
        return self.graph.up(self.instance.weight / (owned + NEGLIGIBLE))

    @cached_property
    def group(self) -> Ints:
        return groups(self.graph, self.instance.weight, self.load, self.promise)

    @property
    def group_count(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def path(self) -> Floats:
        """By job: the least time from its start to its owner's end."""
        return self.tails(self.owner) + self.length

    def tails(self, label: np.ndarray) -> Floats:
        """By job: the longest path after its end, through jobs that share its label."""
        graph = self.graph
        inside = label[graph.parent] == label[graph.child]
        return graph.up(np.zeros(len(label)), np.where(inside, self.length[graph.child], -np.inf))

    def merged(self, label: Ints, count: int) -> tuple[Instance, Measures, Ints]:
        """Each label as one job, with loads but no tasks; and where each subjob went."""
        instance, clusters = self.instance, len(self.instance.first_machine) - 1
        pairs, into = np.unique(
            label[instance.job] * clusters + instance.cluster, return_inverse=True
        )
        job, cluster = np.divmod(pairs, clusters)
        load, members = totals(into, self.measures.load, len(pairs)), cluster.argsort(kind="stable")
        latest_due = instance.due.max()
        spare = np.where(instance.weight > 0, latest_due - instance.due, 0.0)
        weight = totals(label, instance.weight, count)
        due = np.where(weight > 0, latest_due - greatest(label, spare, count), 0.0)
        whole = instance._replace(
            weight=weight,
            due=due,
            first_subjob=job.searchsorted(np.arange(count + 1)),
            job=job,
            cluster=cluster,
        )
        measures = self.measures._replace(
            load=load,
            solo=load,
            floor=np.maximum(greatest(label, self.earliest, count), due),
            members=members,
            first_member=cluster[members].searchsorted(np.arange(clusters + 1)),
        )
        return whole, measures, into


def totals(label: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(label, values, count).astype(np.float64, copy=False)


def greatest(label: Ints, values: Floats, count: int) -> Floats:
    """By label: the greatest of its values, and at least 0."""
    result = np.zeros(count)
    np.maximum.at(result, label, values)
    return result
