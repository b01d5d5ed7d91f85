"""`auto`'s flow time and makespan under arrivals, against the baselines'."""

from statistics import geometric_mean

from benchmarks.arrivals.simulating import best_baseline, simulated
from benchmarks.data import ONLINE
from benchmarks.report import table


def rows(data):
    against_best, against_swag = [], []
    for name in ONLINE:
        file = data.workload(name)
        ours, swag, wspt = (simulated(file, a) for a in ("auto", "swag", "wspt"))
        least, best = best_baseline(file)
        against_best.append(ours.flow / least)
        against_swag.append(ours.flow / swag.flow)
        ratios = against_swag[-1], ours.flow / wspt.flow, ours.makespan / swag.makespan
        figures = [f"{against_best[-1]:.2f} ({best})", *(f"{ratio:.3f}" for ratio in ratios)]
        yield name, *figures, f"{ours.seconds:.1f}"
    means = f"{geometric_mean(against_best):.2f}", f"{geometric_mean(against_swag):.3f}"
    yield "geometric mean", *means, "", "", ""


def run(options):
    ratios = ["flow ÷ the best baseline's", "flow ÷ SWAG's", "flow ÷ wspt's", "makespan ÷ SWAG's"]
    table("`auto` under arrivals", ["workload", *ratios, "seconds to simulate"], rows(options.data))
