"""The named algorithms' objectives, against an independent implementation's."""

from benchmarks.data import BATCHES
from benchmarks.report import check, table
from sigmaq import load, plan
from sigmaq.scheduling.policy import ALGORITHMS

NAMED = [algorithm for algorithm in ALGORITHMS if algorithm != "auto"]
# LP1 has many near-optimal solutions, and their orders differ.
TOLERANCE = dict.fromkeys(NAMED, 0.01) | {"cc-lp": 0.06}


def run(options):
    rows, wrong = [], []
    for name in BATCHES:
        workload = load(options.data.workload(name))
        reference = options.data.reference(name)
        off = {a: plan(workload, a).objective / reference[a] - 1 for a in NAMED}
        rows.append([name, *(f"{share:+.3%}" for share in off.values())])
        wrong += [f"{a} on {name}" for a in NAMED if abs(off[a]) > TOLERANCE[a]]
    table("Named algorithms against the reference", ["workload", *NAMED], rows)
    check(not wrong, f"far from the reference: {', '.join(wrong)}")
