"""`auto` on published open shop and tardiness instances, against the best known values."""

import csv
from statistics import mean

from benchmarks.report import table
from sigmaq import plan
from sigmaq.formats.logs import Options, convert
from sigmaq.scheduling.api import prepare

SECONDS = 2


def solved(data, family):
    """Each instance's schedule and best known value."""
    listing = data.file(f"data/{family}/best_known.csv")
    for row in csv.DictReader(listing.read_text().splitlines()):
        (file,) = (path for path in listing.parent.iterdir() if path.stem == row["instance"])
        options = Options(machines=int(row["machines"]) if family == "tardiness" else None)
        workload = convert(file, family, options).workload
        yield plan(workload, time_limit=SECONDS), float(row["best_known"])


def tally(results):
    matched = sum(found == best for found, best in results)
    beaten = sum(found < best for found, best in results)
    return len(results), matched, beaten


def rows(data):
    results = [(schedule.objective, best) for schedule, best in solved(data, "open-shop")]
    excess = mean(found / best - 1 for found, best in results)
    yield "concurrent open shop", *tally(results), f"{excess:+.3%} on average"

    # A total, because some best values are zero.
    results = [(schedule.weighted_lateness, best) for schedule, best in solved(data, "tardiness")]
    excess = sum(found for found, _ in results) / sum(best for _, best in results) - 1
    yield "weighted tardiness", *tally(results), f"{excess:+.3%} in total"


def run(options):
    prepare("auto")
    headers = ["problem", "instances", "matched", "beaten", "against the best known"]
    table(f"Published instances, `auto` in {SECONDS} s", headers, rows(options.data))
