"""What the dispatch rule will make of an order, if estimates hold and nothing else arrives."""

from sigmaq.scheduling.dispatch.playing import Reserve, play_out
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.list_lpt import list_lpt
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.timetable import Timetable


def forecast(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    if reserve is None and not instance.release.any():
        return list_lpt(instance, measures, sequence)  # the same, several times sooner
    return play_out(instance, measures, sequence, reserve)
