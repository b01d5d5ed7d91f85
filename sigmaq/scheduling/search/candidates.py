"""The order that each algorithm gives a problem, and the list of orders that `auto` tries.

`plan`, the simulator and the service all take their orders from here. The last two replan at every
arrival, so they pass no budget, and get only what is quick to compute.
"""

from collections.abc import Iterator
from typing import NamedTuple

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.bounds.bracket import EXACT, Bracket
from sigmaq.scheduling.bounds.lower_bounds import solve_lp, solve_lp_roughly
from sigmaq.scheduling.bounds.lp1 import DEFAULT_GAP
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.by_name import ORDERINGS
from sigmaq.scheduling.orderings.cc_lp import cc_lp, lp_guarantee
from sigmaq.scheduling.orderings.cc_tspt import tspt_guarantee
from sigmaq.scheduling.orderings.ordering import sequence_by, sequence_of
from sigmaq.scheduling.orderings.pipelines import LEADS, order_by_targets, order_jobs
from sigmaq.scheduling.problem.problem import Problem

LP_SHARE = 0.25  # `auto` gives the linear program at most this share of its budget.
LP_ROUNDS = 1_000  # More rounds of the general relaxation would hardly change the order.
SWAG_JOBS = 10_000  # SWAG takes quadratic time, so `auto` leaves it out above this many jobs.
# Without a budget, `auto` tries only CC-TSPT above this many jobs, or this many tasks in pipelines.
QUICK_JOBS, QUICK_TASKS = 2_000, 50_000


class Candidate(NamedTuple):
    sequence: Ints  # The order holds the subjobs of `Problem.pinned`, grouped by cluster.
    lower_bound: float = 0.0  # Some algorithms also prove a bound on the objective.
    guarantee: float | None = None
    jobs: Ints | None = None  # An algorithm that puts all jobs in one order gives that order.
    lp_ends: Floats | None = None  # An algorithm that solves an LP gives its completion times.


def candidate_of(problem: Problem, algorithm: str, budget: Budget | None = None) -> Candidate:
    """Return the order of any algorithm except `auto`. Only `cc-lp` uses the budget."""
    if algorithm == "cc-lp":
        return next(_lp_candidates(problem, _bracket(problem, budget)))
    if not problem.is_plain:
        return _in_one_order(problem, order_jobs(problem.pinned, algorithm))
    instance, measures = problem.instance, problem.measures
    jobs, lower_bound = ORDERINGS[algorithm](instance, measures)
    guarantee = tspt_guarantee(instance, measures) if algorithm in ("cc-tspt", "cc-atspt") else None
    return Candidate(sequence_of(instance, jobs), lower_bound, guarantee, jobs)


def auto_candidates(problem: Problem, budget: Budget | None = None) -> Iterator[Candidate]:
    """Yield the orders that `auto` tries, the most useful first, so that a caller can stop."""
    jobs, tasks = len(problem.instance.weight), len(problem.instance.duration)
    yield candidate_of(problem, "cc-tspt")
    if not budget and (
        jobs > QUICK_JOBS or (jobs == 1 if problem.is_plain else tasks > QUICK_TASKS)
    ):
        return
    if not problem.is_plain:  # The LP comes early, as nothing else gives such a problem a bound.
        yield from _lp_candidates(problem, _bracket(problem, budget and budget.share(LP_SHARE)))
    if problem.demands:  # Ranking on the pools finds bottlenecks that the pinned problem hides.
        yield _in_one_order(problem, order_jobs(problem, "cc-atspt"))
    yield (atspt := candidate_of(problem, "cc-atspt"))
    yield candidate_of(problem, "wspt")
    if not budget:
        return
    yield candidate_of(problem, "fifo")
    if (jobs if problem.is_plain else problem.group_count) <= SWAG_JOBS:
        yield candidate_of(problem, "swag")
    if problem.is_plain and not budget.exhausted:
        bracket = _bracket(problem, budget.share(LP_SHARE), atspt.lower_bound)
        yield from _lp_candidates(problem, bracket)


def _bracket(problem: Problem, budget: Budget | None, lower: float = 0.0) -> Bracket:
    if budget is None:
        return solve_lp_roughly(problem)
    return solve_lp(problem, DEFAULT_GAP, LP_ROUNDS, budget, lower)


def _lp_candidates(problem: Problem, bracket: Bracket) -> Iterator[Candidate]:
    """Yield CC-LP's order, and then other ways to round the same solution."""
    lower, ends = bracket.lower, bracket.point
    if not problem.is_plain:
        for lead in LEADS:
            candidate = _in_one_order(problem, order_by_targets(problem, ends, lead))
            yield candidate._replace(lower_bound=lower, lp_ends=ends)
        return
    instance, measures = problem.instance, problem.measures
    guarantee = lp_guarantee(instance, measures)
    if guarantee and bracket.gap > EXACT:  # The guarantee is relative to the rounded solution.
        guarantee *= 1 + bracket.gap
    yield Candidate(cc_lp(instance, measures, ends), lower, guarantee, lp_ends=ends)
    yield Candidate(sequence_by(instance, ends[instance.job]), lower, lp_ends=ends)


def _in_one_order(problem: Problem, jobs: Ints) -> Candidate:
    return Candidate(sequence_of(problem.pinned.instance, jobs), jobs=jobs)
