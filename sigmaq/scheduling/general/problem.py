"""An instance with its waits and demands, and the paths, pools and groups that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.general.graph import Edges, Graph, graph_of
from sigmaq.scheduling.general.grouping import groups, owners
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.labels import greatest, totals
from sigmaq.scheduling.measures import NEGLIGIBLE, Measures, measure
from sigmaq.scheduling.pooling.pools import Pools, clusters_as_pools, pools_of
from sigmaq.scheduling.proxy import Proxy, proxy_of


@dataclass(frozen=True, eq=False)
class Problem:
    """A job may have no subjobs. It then ends with its running tasks and its parents.

    With `demands` there need be no edges.
    """

    instance: Instance
    edges: Edges
    busy_for: Floats  # by job: when its running tasks end
    demands: Demands | None = None

    @cached_property
    def graph(self) -> Graph:
        return graph_of(self.edges, len(self.instance.weight))

    @cached_property
    def measures(self) -> Measures:
        return measure(self.instance)

    @cached_property
    def proxy(self) -> Proxy:
        assert self.demands
        return proxy_of(self.instance, self.demands)

    @property
    def pinned(self) -> "Problem":
        """The same jobs with one plain subjob at each site, which is what orders are made of."""
        return self._of_proxy if self.demands else self

    @cached_property
    def _of_proxy(self) -> "Problem":
        return Problem(self.proxy.instance, self.edges, self.busy_for)

    @cached_property
    def pools(self) -> Pools:
        if self.demands and len(self.instance.job):
            return pools_of(self.instance, self.demands)
        return clusters_as_pools(self.instance, self.measures)

    @property
    def length(self) -> Floats:
        """By job: the least time from its parents' end to its own."""
        return self.pools.length

    @cached_property
    def earliest(self) -> Floats:
        """By job: no schedule ends it sooner."""
        own = np.maximum(self.pools.floor, self.busy_for)
        return self.graph.down(own, self.length[self.graph.child])

    @property
    def floor(self) -> Floats:
        """By job: no schedule charges it for less."""
        return np.maximum(self.earliest, self.instance.due)

    @property
    def load(self) -> Floats:
        """By job, over all its clusters."""
        return self.pools.job_load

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
        """Each label as one job and each pool as one cluster, with loads but no tasks.

        Also gives the subjob that each of the pools' entries went into.
        """
        instance, pools = self.instance, self.pools
        pairs, into = np.unique(label[pools.job] * pools.size + pools.pool, return_inverse=True)
        job, cluster = np.divmod(pairs, pools.size)
        load, members = totals(into, pools.load, len(pairs)), cluster.argsort(kind="stable")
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
            first_machine=np.arange(pools.size + 1),
        )
        measures = Measures(
            load=load,
            solo=load,
            floor=np.maximum(greatest(label, self.earliest, count), due),
            members=members,
            first_member=cluster[members].searchsorted(np.arange(pools.size + 1)),
            fastest=np.arange(pools.size),
        )
        return whole, measures, into
