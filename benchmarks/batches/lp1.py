"""How long LP1's lower bound takes to certify."""

from benchmarks.measuring import timed
from benchmarks.report import table
from sigmaq import load
from sigmaq.scheduling.api import bound, prepare

GAP = 0.001


def rows(data):
    for name in ["google-1000", "google-10000"]:
        result, took = timed(bound, load(data.workload(name)), GAP)
        yield name, f"{result.lower:,.0f}", f"{result.gap:.3%}", f"{took:.2f}"


def run(options):
    prepare("cc-lp")
    headers = ["workload", "lower bound", "gap", "seconds"]
    table(f"LP1 to a certified {GAP:.1%}", headers, rows(options.data))
