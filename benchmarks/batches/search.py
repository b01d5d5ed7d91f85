"""What `auto` finds for a batch in 5 s, against CC-TSPT and a naive search."""

from statistics import mean

from benchmarks.data import BATCHES
from benchmarks.measuring import timed
from benchmarks.report import table
from sigmaq import load, plan
from sigmaq.scheduling.api import prepare

SECONDS = 5


def rows(data):
    changes = []
    for name in BATCHES:
        reference = data.reference(name)
        schedule, took = timed(plan, load(data.workload(name)), time_limit=SECONDS)
        changes.append(schedule.objective / reference["searched"] - 1)
        figures = f"{schedule.objective:,.1f}", f"{schedule.gap:.2%}", f"{took:.2f}"
        against_tspt = schedule.objective / reference["cc-tspt"] - 1
        yield name, *figures, f"{against_tspt:+.2%}", f"{changes[-1]:+.2%}"
    yield "mean", "", "", "", "", f"{mean(changes):+.2%}"


def run(options):
    prepare("auto")
    against = ["against CC-TSPT", "against 20 s of naive search"]
    headers = ["workload", "objective", "gap", "seconds", *against]
    table(f"`auto` in {SECONDS} s", headers, rows(options.data))
