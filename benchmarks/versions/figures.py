"""Whether both versions give the same figures."""

import math
from concurrent.futures import ThreadPoolExecutor

from benchmarks.batches.named import NAMED
from benchmarks.data import BATCHES, ONLINE
from benchmarks.report import table
from sigmaq.scheduling.policy import ALGORITHMS

ROUNDING = 1e-9  # sums may be taken in another order


def differences(released, today):
    """In words. A figure that only this tree gives is no difference."""
    return [
        f"{figure} {before} → {today.get(figure)}"
        for figure, before in released.items()
        if not _same(before, today.get(figure))
    ]


def compare_figures(sides, data, share):
    """Print a row for each file, and return the runs of named algorithms that differ."""
    batches = BATCHES + sorted(file.stem for file in data.file("workloads").glob("*-batch.json"))
    cases = [("planned", data.workload(name), NAMED) for name in batches]
    cases += [("simulated", data.workload(name), ALGORITHMS) for name in [*ONLINE, "yahoo-live"]]
    changed = []

    def rows():
        for probe, file, algorithms in cases:
            if not sides.released.ask("readable", file=file):
                yield file.stem, probe, "", "skipped: the release cannot read it"
                continue
            found = _differences_by_algorithm(sides, probe, file, share, algorithms)
            same = [algorithm for algorithm in algorithms if not found[algorithm]]
            yield file.stem, probe, ", ".join(same), "the same"
            for algorithm in algorithms:
                if found[algorithm]:
                    yield file.stem, probe, algorithm, "**differs:** " + "; ".join(found[algorithm])
            changed.extend(f"{a} {probe} on {file.stem}" for a in NAMED if found[a])

    table("Figures against the release's", ["workload", "how", "algorithms", "figures"], rows())
    return changed


def _differences_by_algorithm(sides, probe, file, share, algorithms):
    def figures(side):
        return {a: side.ask(probe, file=file, share=share, algorithm=a) for a in algorithms}

    pool = ThreadPoolExecutor()  # nothing here is timed, so both work at once
    try:
        released, today = pool.map(figures, sides)
    finally:
        pool.shutdown(wait=False)  # after a failure, closing the sides ends the threads
    return {a: differences(released[a], today[a]) for a in algorithms}


def _same(before, after):
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after, rel_tol=ROUNDING)
    return before == after
