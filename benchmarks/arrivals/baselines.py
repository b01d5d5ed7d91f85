"""The baselines' flow times, against an independent implementation's."""

from benchmarks.arrivals.simulating import BASELINES, simulated
from benchmarks.data import ONLINE
from benchmarks.report import check, table

TOLERANCE = 0.05


def run(options):
    rows, wrong = [], []
    for name in ONLINE:
        reference = options.data.reference(name)
        for algorithm in BASELINES:
            flow = simulated(options.data.workload(name), algorithm).flow
            off = flow / reference[algorithm] - 1
            rows.append([name, algorithm, f"{flow:,.1f}", f"{off:+.2%}"])
            if abs(off) > TOLERANCE:
                wrong.append(f"{algorithm} on {name}")
    headers = ["workload", "algorithm", "flow", "against the reference"]
    table("Baselines' weighted mean flow", headers, rows)
    check(not wrong, f"far from the reference: {', '.join(wrong)}")
