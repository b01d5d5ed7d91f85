"""The one type of problem that the solver takes, with the values that are derived from it."""

from functools import cached_property

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, greatest, totals
from sigmaq.scheduling.problem.graph import Edges, Graph, graph_of
from sigmaq.scheduling.problem.groups import groups, owners
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import NEGLIGIBLE, Measures, measure
from sigmaq.scheduling.problem.pooling.pools import Pools, clusters_as_pools, pools_of
from sigmaq.scheduling.problem.proxy import Proxy, proxy_of


class Problem:
    """An instance, the dependencies between its jobs, and the demands of its tasks.

    A problem is *plain* if no job waits for another, and every task needs one machine of one
    cluster. That is the paper's model, and only there do its guarantees hold.

    `busy_for` says when each job's running tasks end. A job may have no subjobs, and then ends
    with its running tasks and its parents.
    """

    def __init__(
        self,
        instance: Instance,
        edges: Edges | None = None,
        busy_for: Floats | None = None,
        demands: Demands | None = None,
    ) -> None:
        self.is_plain = edges is None and demands is None
        if self.is_plain and busy_for is not None:
            # With no child to delay, a running task affects the objective just as a due date does.
            instance = instance._replace(due=np.maximum(instance.due, busy_for))
        self.instance, self.demands = instance, demands
        self.edges = edges or Edges.none()
        self.busy_for = np.zeros(len(instance.weight)) if busy_for is None else busy_for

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
        """Return the problem that orders refer to, in which no task is movable or wide."""
        return self._of_proxy if self.demands else self

    @cached_property
    def _of_proxy(self) -> "Problem":
        return Problem(self.proxy.instance, self.edges, self.busy_for)

    @cached_property
    def pools(self) -> Pools:
        """Return the loads that the jobs put on each resource, for bounds and for grouping."""
        if self.demands and len(self.instance.job):
            return pools_of(self.instance, self.demands)
        return clusters_as_pools(self.instance, self.measures)

    @property
    def length(self) -> Floats:
        """Return the least time from the end of each job's parents to its own end."""
        return self.pools.length

    @cached_property
    def earliest(self) -> Floats:
        """Return the earliest time at which each job can end."""
        own = np.maximum(self.pools.floor, self.busy_for)
        return self.graph.down(own, self.length[self.graph.child])

    @property
    def floor(self) -> Floats:
        """Return the least that each job's max(completion, due) can be."""
        if self.is_plain:
            return self.measures.floor
        return np.maximum(self.earliest, self.instance.due)

    @property
    def load(self) -> Floats:
        """Return each job's load, summed over its clusters."""
        return self.pools.job_load

    @cached_property
    def owner(self) -> Ints:
        return owners(self.graph, self.instance.weight)

    @cached_property
    def urgency(self) -> Floats:
        """Return, for each job, the greatest weight ÷ load of its owner or a descendant's."""
        owned = totals(self.owner, self.load, len(self.owner))
        return self.graph.up(self.instance.weight / (owned + NEGLIGIBLE))

    @cached_property
    def group(self) -> Ints:
        return groups(self.graph, self.instance.weight, self.load, self.urgency)

    @property
    def group_count(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def path(self) -> Floats:
        """Return the least time from each job's start to its owner's end."""
        return self.tails(self.owner) + self.length

    def tails(self, label: np.ndarray) -> Floats:
        """Return the longest path after each job's end, through jobs that share its label."""
        graph = self.graph
        inside = label[graph.parent] == label[graph.child]
        return graph.up(np.zeros(len(label)), np.where(inside, self.length[graph.child], -np.inf))

    def merged(self, label: Ints, count: int) -> tuple[Instance, Measures, Ints]:
        """Merge the jobs that share a label, and treat each pool as a cluster.

        The merged instance has loads but no tasks. The last result gives the merged subjob that
        each of the pools' entries went into.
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
