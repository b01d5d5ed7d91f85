"""`auto`'s flow time when estimates are noisy, and when there are none."""

from benchmarks.arrivals.simulating import simulated
from benchmarks.data import ONLINE
from benchmarks.report import table

NOISE = 0.7


def rows(data, baseline, **knowledge):
    for name in ONLINE:
        ours, theirs = (simulated(data.workload(name), a, **knowledge) for a in ("auto", baseline))
        yield name, f"{ours.flow:,.1f}", f"{theirs.flow:,.1f}", f"{ours.flow / theirs.flow:.3f}"


def run(options):
    noisy = rows(options.data, "swag", noise=NOISE)
    table(f"Estimates with noise {NOISE}", ["workload", "auto", "SWAG", "ratio"], noisy)
    blind = rows(options.data, "fifo", estimates=False)
    table("No estimates", ["workload", "auto", "fifo", "ratio"], blind)
