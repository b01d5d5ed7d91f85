"""Every algorithm behind one function on flat arrays."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.guarantees import lp_guarantee, tspt_guarantee
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.lp1 import DEFAULT_GAP, Bracket, solve_lp1
from sigmaq.scheduling.lp1.bracket import EXACT
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.mussq import block_share
from sigmaq.scheduling.orderings import ORDERINGS, Ordering, cc_atspt, sequence_by, sequence_of
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.search.auto import improve
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.timetable import Seats

DEFAULT_TIME_LIMIT = 2.0  # seconds, for `auto` when it is given no budget
LP_SHARE = 0.25  # of `auto`'s budget, at most
SWAG_JOBS = 10_000  # above this `auto` leaves out SWAG, whose time grows with the square

Orders = Sequence[Ints]  # by cluster: its subjobs, first to last


class Solution(NamedTuple):
    orders: list[Ints]  # by cluster: its subjobs, first to last
    machine: Ints  # by task: the machine's index within its cluster
    start: Floats  # by task
    end: Floats  # by task
    completion: Floats  # by job
    objective: float
    lower_bound: float
    guarantee: float | None
    seats: Seats | None  # if any task is movable or wide; `orders` are then of the proxy


def solve(
    instance: Instance,
    algorithm: Algorithm,
    *,
    time_limit: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    starts: Iterable[Orders] = (),
    should_stop: Callable[[], bool] | None = None,
    offline: bool = False,
) -> Solution:
    """Order and place the instance's subjobs.

    `auto` improves on the quick orderings and on `starts` (where subjobs left out go last) until
    `time_limit` seconds or `steps` are spent or `should_stop` says so. A step is about the work
    of placing one task; with `steps` alone the result depends only on the arguments. The same
    budget cuts short `cc-lp`'s linear program.

    The placement is List-LPT on the orders, as workers place. `offline` lets `auto` do better
    than that, and gives every algorithm a tight lower bound.
    """
    budget = budget_for(algorithm, time_limit, steps, should_stop)
    return solve_within(budget, instance, algorithm, seed=seed, starts=starts, offline=offline)


def solve_within(
    budget: Budget,
    instance: Instance,
    algorithm: Algorithm,
    *,
    seed: int = 0,
    starts: Iterable[Orders] = (),
    offline: bool = False,
) -> Solution:
    """Like `solve`, with a budget that is already running."""
    best = Incumbent(instance, measure(instance))
    if algorithm == "auto":
        _auto(best, starts, budget, seed, offline)
    elif algorithm == "cc-lp":
        began = perf_counter()
        proven = cc_atspt(instance, best.measures).lower_bound
        _try_lp(best, proven, budget.less(perf_counter() - began))  # to place what it finds
    else:
        _try_ordering(best, algorithm)
        # Among so many jobs with no releases, floors add next to nothing to CC-TSPT's own bound.
        has_bound = algorithm == "cc-atspt" or (best.guarantee and block_share(instance))
        if offline and not has_bound:
            best.prove(cc_atspt(instance, best.measures).lower_bound)
    return solution_of(best)


def budget_for(
    algorithm: Algorithm,
    time_limit: float | None,
    steps: int | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Budget:
    if algorithm == "auto" and time_limit is None and steps is None:
        time_limit = DEFAULT_TIME_LIMIT
    return Budget(time_limit, steps, should_stop)


def solution_of(best: Incumbent) -> Solution:
    spans = pairwise(best.measures.first_member.tolist())
    return Solution(
        orders=[best.sequence[first:last] for first, last in spans],
        **best.timetable._asdict(),
        objective=best.objective,
        # At the optimum the two differ only by rounding.
        lower_bound=best.objective if best.is_optimal else best.lower_bound,
        guarantee=best.guarantee,
        seats=best.seats,
    )


def _auto(
    best: Incumbent, starts: Iterable[Orders], budget: Budget, seed: int, offline: bool
) -> None:
    instance = best.instance
    for orders in starts:
        rank = np.full(len(instance.job), len(instance.job))
        for order in orders:
            rank[order] = np.arange(len(order))
        best.offer(sequence_by(instance, rank))
    began = perf_counter()
    proven = _try_ordering(best, "cc-tspt")
    order = proven.jobs
    took = perf_counter() - began
    budget = budget.less(took)  # a stage that has begun may overrun by about as much
    if not (block_share(instance) and budget.interrupted):
        proven = _try_ordering(best, "cc-atspt")
    for name in ["wspt", "fifo", "swag"] if len(order) <= SWAG_JOBS else ["wspt", "fifo"]:
        if not (best.is_optimal or budget.interrupted):
            _try_ordering(best, name)
    if best.is_optimal:  # which earns every guarantee there is
        best.earn(lp_guarantee(instance, best.measures))
    elif not budget.exhausted and budget.seconds_left > took:
        point = _try_lp(best, proven.lower_bound, budget.share(LP_SHARE)).point
        best.offer(sequence_by(instance, point[instance.job]))
    if not best.is_optimal and (offline or not budget.exhausted):
        improve(best, order, budget, seed, offline)


def _try_ordering(best: Incumbent, name: str) -> Ordering:
    ordering = ORDERINGS[name](best.instance, best.measures)
    best.offer(sequence_of(best.instance, ordering.jobs))
    best.prove(ordering.lower_bound)
    if name in ("cc-tspt", "cc-atspt"):
        best.earn(tspt_guarantee(best.instance, best.measures))
    return ordering


def _try_lp(best: Incumbent, lower: float, budget: Budget) -> Bracket:
    """Offer CC-LP's schedule. A point that is not quite optimal weakens its guarantee as much."""
    instance, measures = best.instance, best.measures
    bracket = solve_lp1(instance, measures, lower, DEFAULT_GAP, budget)
    best.offer(sequence_by(instance, bracket.point[instance.job] - measures.solo / 2))
    best.prove(bracket.lower)
    if ratio := lp_guarantee(instance, measures):
        best.earn(ratio if bracket.gap <= EXACT else ratio * (1 + bracket.gap))
    return bracket
