"""LP1 on pools, in which each job also ends at least its own length after each of its parents.

It is solved like LP1 at scale, by multiplicative updates on the dual. A job may pass a share of its
weight to each parent, which earns that share of its length and makes the parent as much heavier.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.general.graph import Edges, graph_of
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.labels import greatest, least, totals
from sigmaq.scheduling.lp1.bracket import Bracket
from sigmaq.scheduling.lp1.dual import LEAST_SCORE, ROUND_STEPS, smith
from sigmaq.scheduling.lp1.releases import Releases
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.mussq import mussq

QUICK_GAP, QUICK_ROUNDS = 0.01, 200
QUICK_STEPS = 2_000_000
LEAST_ROUNDS = 6  # whatever the budget: the first few prove next to nothing


class _Limits(NamedTuple):
    """What holds back each node: a job's end, or the time that a job with a due date is charged.

    A limit says that its node is at least `base` after its source. Nodes follow their sources.
    """

    weight: Floats  # by node
    first: Ints  # by node: its limits
    source: Ints  # by limit: a node, or the spare last one, which is at 0
    base: Floats  # by limit; for a place in a cluster's queue, as in Smith's latest solution


class _Split(NamedTuple):
    score: Floats  # by limit: the logarithm of its part, plus a constant
    part: Floats  # by limit: of its node's weight
    share: Floats  # by limit: that weight
    mean_base: Floats  # by limit: a running average, which is feasible
    point: Floats  # by node
    scratch: Floats  # by node


def quick_bracket(problem: Problem) -> Bracket:
    """A bracket for about the cost of a plan."""
    size = len(problem.pools.job) + len(problem.edges.child) + 1
    rounds = min(max(QUICK_STEPS // (3 * size), LEAST_ROUNDS), QUICK_ROUNDS)
    return solve_relaxation(problem, QUICK_GAP, rounds, Budget())


def solve_relaxation(problem: Problem, gap: float, rounds: int, budget: Budget) -> Bracket:
    """Narrow the bracket to `gap`, or as nearly as the rounds and the budget allow."""
    instance, measures, into = _folded(problem)
    node = problem.graph.order.argsort()  # by job
    limits, queued = _limits(problem, instance, node)
    limits.base[queued] = measures.solo
    nodes, count = len(limits.weight), len(limits.base)
    split = _Split(*np.zeros((4, count)), *np.zeros((2, nodes + 1)))
    _reweigh(limits, split, 1.0, 1.0)
    charged = problem.floor
    best = Bracket(float(problem.instance.weight @ charged), math.inf, split.point)
    if problem.demands:  # among many pools, the splits take long to find the few that matter
        best = best._replace(lower=max(best.lower, mussq(instance, measures, charged)[1]))
    ends = _queueing(problem, instance, measures, into)
    for number in range(1, rounds + 1):
        limits.base[queued] = ends(split.share[queued])
        lower = float((split.share * limits.base).sum())
        upper = _reweigh(limits, split, 4 / (number + 3), 2 / math.sqrt(number))
        best = best.tightened(Bracket(lower, upper, split.point.copy()))
        budget.spend(ROUND_STEPS + 2 * count)
        if best.gap <= gap or (number >= LEAST_ROUNDS and budget.exhausted):
            break
    return best._replace(point=best.point[node])


def _folded(problem: Problem) -> tuple[Instance, Measures, Ints]:
    """Each job's load given to its owner, since one large load proves more than its pieces.

    In LP1, half of `solo` is how long before its job's end the mean moment of a load must lie. A
    piece lies before the path from it to its owner, and pieces cannot share the whole cluster.
    """
    owner, own = problem.owner, problem.pools
    instance, measures, into = problem.merged(owner, len(owner))
    tail = problem.tails(owner)[own.job]
    pieces = np.lexsort((tail, into))
    follows = np.diff(into[pieces]) == 0
    stacked = graph_of(Edges(pieces[:-1][follows], pieces[1:][follows]), len(pieces))
    begins = stacked.down(tail + own.load, own.load[stacked.child])
    part = own.load / np.where(measures.load > 0, measures.load, 1.0)[into]
    apart, together = (
        totals(into, part * twice, len(measures.load))
        for twice in (2 * tail + own.solo, 2 * begins - own.load)
    )
    return instance, measures._replace(solo=np.maximum(apart, together)), into


def _queueing(
    problem: Problem, folded: Instance, measures: Measures, into: Ints
) -> Callable[[Floats], Floats]:
    """From each folded subjob's share of weight to the ends that cost the least."""
    if problem.demands:
        graph, pools = problem.graph, problem.pools
        ready = greatest(graph.child, problem.earliest[graph.parent], len(graph.order))
        release = least(into, np.maximum(pools.opens, ready[pools.job]), len(folded.job))
        if release.any():
            return Releases(folded._replace(release=release), measures).ends
    return lambda share: smith(folded, measures, share)[1]


def _limits(problem: Problem, folded: Instance, node: Ints) -> tuple[_Limits, Ints]:
    """The limits, and which of them are the places of the folded subjobs."""
    instance, graph = problem.instance, problem.graph
    dated = instance.due.nonzero()[0]
    charge, spare = len(node) + np.arange(len(dated)), len(node) + len(dated)
    weight = np.zeros(spare)
    weight[node] = np.where(instance.due > 0, 0.0, instance.weight)
    weight[charge] = instance.weight[dated]
    # Where no load lies at or above a parent, its child's floor says all there is to say.
    telling = graph.down(np.diff(folded.first_subjob))[graph.parent] > 0
    parent, child = graph.parent[telling], graph.child[telling]
    kinds = [
        np.broadcast_arrays(node[folded.job], spare, 0.0),
        np.broadcast_arrays(node, spare, problem.earliest),
        np.broadcast_arrays(node[child], node[parent], problem.length[child]),
        np.broadcast_arrays(charge, node[dated], 0.0),
        np.broadcast_arrays(charge, spare, instance.due[dated]),
    ]
    limited, source, base = map(np.concatenate, zip(*kinds, strict=True))
    by_node = limited.argsort(kind="stable")
    first = limited[by_node].searchsorted(np.arange(spare + 1))
    limits = _Limits(weight, first, source[by_node], base[by_node])
    return limits, by_node.argsort()[: len(folded.job)]


@kernel
def _reweigh(limits: _Limits, split: _Split, blend: float, step: float) -> float:
    """Blend the bases into the feasible point and shift the splits. Returns the point's value."""
    value, expected = 0.0, split.scratch
    expected[len(limits.weight)] = 0.0
    for node in range(len(limits.weight)):
        first, last = limits.first[node], limits.first[node + 1]
        end = mean = 0.0
        for limit in range(first, last):
            split.mean_base[limit] += blend * (limits.base[limit] - split.mean_base[limit])
            end = max(end, split.point[limits.source[limit]] + split.mean_base[limit])
        split.point[node] = end
        value += limits.weight[node] * end
        top, total = -math.inf, 0.0
        for limit in range(first, last):
            reached = expected[limits.source[limit]] + limits.base[limit]
            mean += split.part[limit] * reached
            split.score[limit] += step * (reached / end) if end > 0 else 0.0
            top = max(top, split.score[limit])
        expected[node] = mean
        for limit in range(first, last):
            split.score[limit] -= top
            split.part[limit] = math.exp(max(split.score[limit], LEAST_SCORE))
            total += split.part[limit]
        for limit in range(first, last):
            split.part[limit] /= total
    passed = split.scratch  # the weight that each node's children have given it
    for node in range(len(passed)):
        passed[node] = 0.0
    for node in range(len(limits.weight) - 1, -1, -1):
        for limit in range(limits.first[node], limits.first[node + 1]):
            split.share[limit] = split.part[limit] * (limits.weight[node] + passed[node])
            passed[limits.source[limit]] += split.share[limit]
    return value
