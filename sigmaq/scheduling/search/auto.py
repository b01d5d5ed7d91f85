"""The stages of `auto`'s search, and each one's share of the budget."""

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.search.fluid import search_fluid
from sigmaq.scheduling.search.gaps import fill_gaps, search_gaps
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.orders import search_orders
from sigmaq.scheduling.search.sampling import seeds_from
from sigmaq.scheduling.search.tasks import search_tasks


def improve(best: Incumbent, order: Ints, budget: Budget, seed: int, free_placement: bool) -> None:
    """Search from the best schedule so far, and from a good `order` of jobs."""
    instance, seeds = best.instance, seeds_from(seed)
    budget = budget.share(1, _useful_steps(instance))
    late = bool(instance.release.any())
    open_shop = bool(
        (
            instance.first_machine[instance.cluster + 1] - instance.first_machine[instance.cluster]
            == 1
        ).all()
    )
    if not late and not best.is_optimal:
        search_fluid(best, order, budget.share(1 if open_shop else 0.1), seeds)
    # In an open shop without releases some one order is optimal, and there is nothing to place.
    free_placement &= late or not open_shop
    if not best.is_optimal:
        search_orders(best, budget.share(0.5 if free_placement else 1), seeds)
    if free_placement and not best.is_optimal:
        if late:
            fill_gaps(best, budget)
            search_gaps(best, budget, seeds)
        else:
            search_tasks(best, budget, seeds)


def _useful_steps(instance: Instance) -> float:
    """Beyond this a small instance has nothing more to give, so the time limit is not waited for."""
    subjobs = len(instance.job)
    return 100_000 + 2_000 * subjobs**3 + 200 * subjobs * len(instance.duration)
