"""The stages of `auto`'s search, and each one's share of the budget."""

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.search.fluid import search_fluid
from sigmaq.scheduling.search.gaps import search_gaps
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.orders import search_orders
from sigmaq.scheduling.search.sampling import seeds_from
from sigmaq.scheduling.search.tasks import search_tasks

FLUID_SHARE = 0.1
ORDERS_SHARE = 0.35  # of what is left then, where the placement is searched next


def improve(best: Incumbent, order: Ints, budget: Budget, seed: int, offline: bool) -> None:
    """Search from the best schedule so far, and from a good `order` of jobs."""
    instance, seeds = best.instance, seeds_from(seed)
    budget = budget.share(1, useful_steps(instance))
    if instance.release.any():
        search_orders(best, budget.share(ORDERS_SHARE if offline else 1), seeds)
        if offline:
            search_gaps(best, budget, seeds)
    elif (np.diff(instance.first_machine)[instance.cluster] == 1).all():
        search_fluid(best, order, budget, seeds)  # in an open shop, some one order is optimal
        search_orders(best, budget, seeds)  # with time left only if that was too large
    else:
        search_fluid(best, order, budget.share(FLUID_SHARE), seeds)
        search_orders(best, budget.share(ORDERS_SHARE if offline else 1), seeds)
        if offline:
            search_tasks(best, budget, seeds)


def useful_steps(instance: Instance) -> float:
    """Past this a small instance has nothing more to give, so it ends before the time limit."""
    subjobs = len(instance.job)
    return 100_000 + 2_000 * subjobs**3 + 200 * subjobs * len(instance.duration)
