"""`auto` against the best baseline on windows of real logs, tuned on and held out."""

import shelve
from contextlib import nullcontext
from itertools import groupby
from operator import attrgetter
from statistics import fmean
from typing import NamedTuple

from benchmarks.arrivals.log_cases import cases, workload
from benchmarks.report import table
from sigmaq import simulate
from sigmaq.formats import parse_workload

BASELINES = ("swag", "wspt", "fifo", "cc-tspt", "cc-atspt")
TOLERANCE = 1.02
SUMMARY = ["cases", "count", "mean", "worst", "best", f"over {TOLERANCE}"]
TAILS = ["worst makespan", "mean p99", "worst p99"]


class Figures(NamedTuple):
    flow: float
    makespan: float
    p99: float


def add_options(parser):
    parser.add_argument("--windows", type=int, default=6, metavar="N", help="of each log (6)")
    parser.add_argument("--only", choices=["tuned", "held-out"], help="one half of the cases")
    parser.add_argument("--no-reserve", action="store_true", help="judge `auto`'s order alone")
    parser.add_argument("--keep", metavar="FILE", help="keep the baselines' figures between runs")


def figures(jobs, algorithm, **options) -> Figures:
    result = simulate(jobs, algorithm, **options)
    return Figures(result.weighted_mean_flow, result.makespan, result.p99_flow)


def best_baseline(jobs) -> Figures:
    """The figures of the baseline with the least flow."""
    return min(figures(jobs, name) for name in BASELINES)


def ratios(case, options, kept) -> Figures:
    jobs = parse_workload(workload(options.data, case))
    if str(case) not in kept:
        kept[str(case)] = best_baseline(jobs)
    ours = figures(jobs, "auto", reserve=not options.no_reserve)
    return Figures._make(a / b for a, b in zip(ours, kept[str(case)], strict=True))


def summary(name, results):
    flows, makespans, tails = zip(*results, strict=True)
    spread = (f"{pick(flows):.3f}" for pick in (fmean, max, min))
    over = sum(flow > TOLERANCE for flow in flows)
    ends = [f"{max(makespans):.3f}", f"{fmean(tails):.2f}", f"{max(tails):.2f}"]
    return [name, len(results), *spread, over, *ends]


def rows(held_out, options, kept, misses):
    everything = []
    for log, chosen in groupby(cases(options.data, held_out, options.windows), attrgetter("log")):
        results = {case: ratios(case, options, kept) for case in chosen}
        misses += [(case, each) for case, each in results.items() if each.flow > TOLERANCE]
        everything += results.values()
        yield summary(log, list(results.values()))
    yield summary("**all**", everything)


def run(options):
    misses = []
    with shelve.open(options.keep) if options.keep else nullcontext({}) as kept:
        for half in [options.only] if options.only else ["tuned", "held-out"]:
            title = f"`auto` over the best baseline: {half} cases"
            table(title, SUMMARY + TAILS, rows(half == "held-out", options, kept, misses))
    if misses:
        listed = ([case, f"{each.flow:.3f}"] for case, each in misses)
        table(f"Cases over {TOLERANCE}", ["case", "ratio"], listed)
