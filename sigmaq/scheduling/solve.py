"""The solver: a problem and the name of an algorithm go in, and a schedule comes out."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.bounds.lower_bounds import quick_bound, solve_lp
from sigmaq.scheduling.bounds.lp1 import DEFAULT_GAP
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.cc_lp import lp_guarantee
from sigmaq.scheduling.orderings.mussq import block_share
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Assignment
from sigmaq.scheduling.search.candidates import LP_ROUNDS, Candidate, auto_candidates, candidate_of
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.stages import improve

DEFAULT_TIME_LIMIT = 2.0  # `auto` takes this many seconds when it is given no limit.


class Solution(NamedTuple):
    """A schedule as arrays. The fields from `machine` to `completion` are those of `Timetable`."""

    orders: list[Ints]  # Each cluster has its subjobs of `Problem.pinned`, first to last.
    machine: Ints
    start: Floats
    end: Floats
    completion: Floats
    objective: float
    lower_bound: float
    guarantee: float | None
    assignment: Assignment | None  # This is set if any task is movable or wide.


def solve(
    problem: Problem,
    algorithm: Algorithm,
    budget: Budget | None = None,
    *,
    seed: int = 0,
    starts: Iterable[Ints] = (),
    offline: bool = False,
) -> Solution:
    """Order the problem's subjobs and place their tasks.

    The budget limits the search of `auto`, and the linear program of `cc-lp`. `auto` also tries
    `starts`, each of which holds all subjobs, grouped by cluster and in order.

    Tasks are placed as workers would place them. If the plan is `offline`, all machines start idle
    and no worker has to follow the orders, so `auto` may find a better placement.
    """
    best, budget = Incumbent(problem), budget or budget_for(algorithm)
    if algorithm == "auto":
        for sequence in starts:
            best.offer(sequence)
        _auto(best, budget, seed, offline)
    else:
        _try(best, candidate_of(problem, algorithm, budget))
        # Among very many jobs with no releases, CC-TSPT's own bound is nearly that of CC-ATSPT.
        has_bound = algorithm == "cc-lp" or (
            problem.is_plain
            and (algorithm == "cc-atspt" or (best.guarantee and block_share(problem.instance)))
        )
        if not has_bound:
            best.raise_bound(quick_bound(problem))
    spans = pairwise(best.measures.first_member.tolist())
    return Solution(
        orders=[best.sequence[first:last] for first, last in spans],
        **best.timetable._asdict(),
        objective=best.objective,
        # At the optimum, the bound and the objective differ only by rounding.
        lower_bound=best.objective if best.is_optimal else best.lower_bound,
        guarantee=best.guarantee,
        assignment=best.assignment,
    )


def budget_for(
    algorithm: Algorithm,
    time_limit: float | None = None,
    steps: int | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Budget:
    """Start a budget. Since `auto` could search for ever, it gets a default time limit."""
    if algorithm == "auto" and time_limit is None and steps is None:
        time_limit = DEFAULT_TIME_LIMIT
    return Budget(time_limit, steps, should_stop)


def _auto(best: Incumbent, budget: Budget, seed: int, offline: bool) -> None:
    """Try the candidates while there is time, and then improve on the best by local search."""
    problem, began = best.problem, perf_counter()
    candidates = auto_candidates(problem, budget)
    tspt = _try(best, next(candidates))
    # Work that has begun can overrun the budget by about the time that one candidate takes.
    budget = budget.less(perf_counter() - began)
    lp_ends = None
    if problem.is_plain and not block_share(problem.instance):
        _try(best, next(candidates))  # CC-ATSPT is quick at this size, so it is always tried.
    while not (best.is_optimal or budget.interrupted) and (candidate := next(candidates, None)):
        if _try(best, candidate).lp_ends is not None:
            lp_ends = candidate.lp_ends
    if not (problem.is_plain or best.is_optimal) and lp_ends is None:
        # Time ran out before any candidate gave a bound, so this runs only the least rounds.
        best.raise_bound(solve_lp(problem, DEFAULT_GAP, LP_ROUNDS, budget).lower)
    if not best.is_optimal:
        assert tspt.jobs is not None
        improve(best, tspt.jobs, lp_ends, budget, seed, offline)
    if best.is_optimal and problem.is_plain:  # An optimal schedule meets every guarantee.
        best.add_guarantee(lp_guarantee(problem.instance, problem.measures))


def _try(best: Incumbent, candidate: Candidate) -> Candidate:
    best.offer(candidate.sequence)
    best.raise_bound(candidate.lower_bound)
    best.add_guarantee(candidate.guarantee)
    return candidate
