"""`auto`'s flow time and makespan under arrivals, against SWAG's and wspt's."""

from statistics import geometric_mean

from benchmarks.arrivals.simulating import simulated
from benchmarks.data import ONLINE
from benchmarks.report import table


def rows(data):
    against_swag = []
    for name in ONLINE:
        ours, swag, wspt = (simulated(data.workload(name), a) for a in ("auto", "swag", "wspt"))
        against_swag.append(ours.flow / swag.flow)
        ratios = against_swag[-1], ours.flow / wspt.flow, ours.makespan / swag.makespan
        yield name, *(f"{ratio:.3f}" for ratio in ratios), f"{ours.seconds:.1f}"
    yield "geometric mean", f"{geometric_mean(against_swag):.3f}", "", "", ""


def run(options):
    ratios = ["flow ÷ SWAG's", "flow ÷ wspt's", "makespan ÷ SWAG's"]
    table("`auto` under arrivals", ["workload", *ratios, "seconds to simulate"], rows(options.data))
