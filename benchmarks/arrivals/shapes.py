"""`auto`'s flow time at other loads and cluster sizes, over the best baseline's."""

from benchmarks.arrivals.simulating import best_baseline, simulated
from benchmarks.data import ONLINE
from benchmarks.report import table

SHAPES = [(0.5, 32), (0.95, 32), (0.8, 4), (0.8, 128)]


def against_best(file, load, machines):
    flow, best = best_baseline(file, load, machines)
    return f"{simulated(file, 'auto', load, machines).flow / flow:.3f} ({best})"


def run(options):
    files = [options.data.workload(name) for name in ONLINE]
    rows = ([*shape, *(against_best(file, *shape) for file in files)] for shape in SHAPES)
    table("`auto` at other loads and sizes", ["load", "machines", *ONLINE], rows)
