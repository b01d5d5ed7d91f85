"""What the dispatch rule will make of an order, if estimates hold and nothing else arrives."""

from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.placement.dispatching import Reserve, simulate_plain
from sigmaq.scheduling.placement.list_lpt import list_lpt
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.timetable import Timetable


def forecast(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    if reserve is None and not instance.release.any():
        # With no reserve or releases, List-LPT gives the same timetable several times faster.
        return list_lpt(instance, measures, sequence)
    return simulate_plain(instance, measures, sequence, reserve)
