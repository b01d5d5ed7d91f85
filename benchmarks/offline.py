"""The offline planner against its targets: python -m benchmarks.offline DIR [SECTION ...]

DIR holds `workloads/` with `reference.json`, and `data/open-shop` and `data/tardiness` with their
`best_known.csv`. Times are wall-clock, with the workload read and the kernels loaded.
"""

import argparse
import csv
import json
import subprocess
import sys
from pathlib import Path
from statistics import mean
from time import perf_counter

from benchmarks.report import table, verdict
from sigmaq.formats import load
from sigmaq.formats.logs import Options, convert
from sigmaq.scheduling.api import bound, plan, prepare
from sigmaq.scheduling.policy import ALGORITHMS

BATCHES = ["yahoo-live", "yahoo-200", "facebook-526", "google-1000", "google-10000"]
NAMED = [algorithm for algorithm in ALGORITHMS if algorithm != "auto"]


def named(folder):
    def rows():
        for name, workload, reference in _batches(folder):
            off = {a: plan(workload, a).objective / reference[a] - 1 for a in NAMED}
            met = all(abs(x) <= (0.06 if a == "cc-lp" else 0.01) for a, x in off.items())
            yield name, *(f"{x:+.3%}" for x in off.values()), "1% (cc-lp: 6%)", verdict(met)

    table("Named algorithms against the reference", ["workload", *NAMED, "target", ""], rows())


def auto(folder):
    def rows():
        changes = []
        for name, workload, reference in _batches(folder):
            schedule, took = _timed(plan, workload, time_limit=5)
            changes.append(schedule.objective / reference["searched"] - 1)
            figures = f"{schedule.objective:,.1f}", f"{schedule.gap:.2%}", f"{took:.2f}"
            tspt = f"{schedule.objective / reference['cc-tspt'] - 1:+.2%}"
            yield name, *figures, tspt, f"{changes[-1]:+.2%}", "≤ 0", verdict(changes[-1] <= 0)
        average = mean(changes)
        yield "mean", *[""] * 4, f"{average:+.2%}", "≤ −1%", verdict(average <= -0.01)

    against = ["against CC-TSPT", "against 20 s of naive search"]
    headers = ["workload", "objective", "gap", "seconds", *against, "target", ""]
    table("`auto` in 5 s", headers, rows())


def lp1(folder):
    def rows():
        for name, limit in [("google-1000", 1), ("google-10000", 10)]:
            result, took = _timed(bound, load(_file(folder, name)), 0.001)
            met = verdict(took <= limit and result.gap <= 0.001)
            yield (
                name,
                f"{result.lower:,.0f}",
                f"{result.gap:.3%}",
                f"{took:.2f}",
                f"{limit} s",
                met,
            )

    headers = ["workload", "lower bound", "gap", "seconds", "target", ""]
    table("LP1 to a certified 0.1%", headers, rows())


def scale(folder):
    def rows():
        for jobs in [1_000, 3_000, 10_000, 30_000, 100_000]:
            run = _apart("offline_scale", _file(folder, "google-10000"), jobs)
            figures = f"{run['seconds']:.3f}", f"{run['listed']:.3f}", f"{run['megabytes']:.0f}"
            met = verdict(run["seconds"] <= 0.5 and run["megabytes"] < 600)
            target = ("0.5 s, 600 MB", met) if jobs == 10_000 else ("", "")
            yield f"{jobs:,}", f"{run['tasks']:,}", *figures, *target

    headers = ["jobs", "tasks", "seconds", "with placements listed", "peak MB", "target", ""]
    table("CC-TSPT with placement, on google-10000 cut or repeated", headers, rows())


def open_shop(folder):
    results = [(s.objective, best) for s, best in _solve_family(folder, "open-shop")]
    excess = mean(found / best - 1 for found, best in results)
    row = len(results), *_tally(results), f"{excess:+.3%}", "≤ +0.3%", verdict(excess <= 0.003)
    headers = ["instances", "matched", "beaten", "mean against best known", "target", ""]
    table("Concurrent open shop, `auto` in 2 s", headers, [row])


def tardiness(folder):
    results = [(s.weighted_lateness, best) for s, best in _solve_family(folder, "tardiness")]
    excess = sum(found for found, _ in results) / sum(best for _, best in results) - 1
    row = len(results), *_tally(results), f"{excess:+.3%}", "≤ +0.5%", verdict(excess <= 0.005)
    headers = ["instances", "matched", "beaten", "total against best known", "target", ""]
    table("Weighted tardiness, `auto` in 2 s", headers, [row])


def cp_sat(folder):
    file = _file(folder, "yahoo-200")
    ours, hint = plan(file, time_limit=1), plan(file, "wspt")
    theirs = _apart("offline_cp_sat", file, 60, given=json.dumps(hint.to_dict()))
    rows = [
        (name, f"{mine:,.0f}", f"{theirs[key]:,.0f}", target, verdict(met(mine, theirs[key])))
        for name, key, mine, target, met in [
            ("objective", "objective", ours.objective, "lower", float.__lt__),
            ("lower bound", "lower_bound", ours.lower_bound, "higher", float.__gt__),
        ]
    ]
    headers = ["", "`auto` in 1 s", f"CP-SAT in 60 s ({theirs['status']})", "target", ""]
    table("Against OR-Tools CP-SAT with the wspt schedule as a hint, on yahoo-200", headers, rows)


def _file(folder, name):
    return folder / "workloads" / f"{name}.json"


def _batches(folder):
    reference = json.loads(_file(folder, "reference").read_text())
    return ((name, load(_file(folder, name)), reference[name]) for name in BATCHES)


def _timed(function, *arguments, **options):
    began = perf_counter()
    return function(*arguments, **options), perf_counter() - began


def _apart(module, *arguments, given=None):
    """Run a benchmark in a process of its own, and read the JSON that it prints."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, input=given, text=True))


def _solve_family(folder, family):
    """Each instance's schedule and best known value."""
    home = folder / "data" / family
    for row in csv.DictReader((home / "best_known.csv").read_text().splitlines()):
        (file,) = (path for path in home.iterdir() if path.stem == row["instance"])
        options = Options(machines=int(row["machines"]) if family == "tardiness" else None)
        yield plan(convert(file, family, options).workload, time_limit=2), float(row["best_known"])


def _tally(results):
    return sum(a == b for a, b in results), sum(a < b for a, b in results)


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in [named, auto, lp1, scale, open_shop, tardiness, cp_sat]
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}: choose from {', '.join(SECTIONS)}")
    for algorithm in ALGORITHMS:
        prepare(algorithm)
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments.folder)
